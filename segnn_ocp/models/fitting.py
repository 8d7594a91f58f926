"""The settings of a model that follow from its training data.

They are stored under `model.fitted`.
"""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..structures.core import pair_name
from ..structures.neighbors import edge_lengths, find_neighbors
from ..structures.structure import MAX_ATOMIC_NUMBER, Structure

log = logging.getLogger(__name__)

FITTING_SAMPLES = 5_000
# Messages reach this many neighbours on average, and in any case well beyond the nearest one.
_MESSAGE_NEIGHBORS = 7
_BEYOND_NEAREST = 1.45
_BINS = 500


def needs_fitting(settings: dict[str, Any]) -> bool:
    """A model of sites measures in atoms' sizes, so all its data are about equally dense."""
    return (
        settings.get("message_cutoff") == "auto"
        or (settings.get("embedding") == "density" and not settings.get("sites"))
        or bool(settings.get("repulsion"))
    )


def with_fitted(settings: dict[str, Any], structures: Iterable[Structure]) -> dict[str, Any]:
    """What was fitted before stays, since weights depend on it.

    Only the cores shrink to make room for new data.
    """
    cutoff = settings.get("cutoff", 5.0)
    earlier = settings.get("fitted") or {}
    distances = _Distances(cutoff)
    for structure in structures:
        distances.add(structure)
    fitted: dict[str, Any] = {}
    if settings.get("embedding") == "density":
        fitted["neighbors"] = earlier.get("neighbors", distances.mean_neighbor_count())
    if settings.get("message_cutoff") == "auto":
        fitted["message_cutoff"] = earlier.get("message_cutoff", distances.message_cutoff())
        log.info("Messages reach %.2f Å, and the cutoff is %g Å.", fitted["message_cutoff"], cutoff)
    if settings.get("repulsion"):
        closest = dict(earlier.get("closest", {}))
        for name, distance in distances.closest_pairs().items():
            closest[name] = min(distance, closest.get(name, np.inf))
        fitted["closest"] = closest
    return {**settings, "fitted": fitted}


class _Distances:
    """A summary of all distances within the cutoff, in Å."""

    def __init__(self, cutoff: float) -> None:
        self.cutoff = cutoff
        self.atom_count = 0
        self.histogram = np.zeros(_BINS)
        self.to_nearest: list[np.ndarray] = []  # of each atom that has a neighbour
        self.shortest = np.full((MAX_ATOMIC_NUMBER + 1,) * 2, np.inf)  # by pair of elements

    def add(self, structure: Structure) -> None:
        structure.check()
        edges = find_neighbors(structure, self.cutoff)
        lengths = edge_lengths(structure, edges)
        self.atom_count += edges.num_atoms
        bins = np.minimum(lengths * (_BINS / self.cutoff), _BINS - 1).astype(int)
        self.histogram += np.bincount(bins, minlength=_BINS)
        elements = structure.numbers[edges.receivers], structure.numbers[edges.senders]
        np.minimum.at(self.shortest, elements, lengths)
        if len(lengths):
            _, first_edges = np.unique(edges.receivers, return_index=True)
            self.to_nearest.append(np.minimum.reduceat(lengths, first_edges))

    def mean_neighbor_count(self) -> float:
        return round(max(float(self.histogram.sum()) / self.atom_count, 1.0), 1)

    def message_cutoff(self) -> float:
        if not self.to_nearest:
            return self.cutoff
        last_bin = np.searchsorted(self.histogram.cumsum(), _MESSAGE_NEIGHBORS * self.atom_count)
        by_count = float(last_bin * self.cutoff / _BINS)
        by_nearest = _BEYOND_NEAREST * float(np.median(np.concatenate(self.to_nearest)))
        return min(round(max(by_count, by_nearest), 2), self.cutoff)

    def closest_pairs(self) -> dict[str, float]:
        return {
            pair_name(first, second): round(float(self.shortest[first, second]), 3)
            for first, second in np.argwhere(np.isfinite(self.shortest))
        }
