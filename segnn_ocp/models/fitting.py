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
    return (
        settings.get("message_cutoff") == "auto"
        or settings.get("embedding") == "density"
        or bool(settings.get("repulsion"))
    )


def with_fitted(settings: dict[str, Any], structures: Iterable[Structure]) -> dict[str, Any]:
    """What was fitted before stays, since weights depend on it.

    Only the cores shrink to make room for new data.
    """
    cutoff = settings.get("cutoff", 5.0)
    earlier = settings.get("fitted") or {}
    counts = np.zeros(_BINS)
    nearest = []
    atoms = 0
    shortest = np.full((MAX_ATOMIC_NUMBER + 1,) * 2, np.inf)
    for structure in structures:
        structure.check()
        edges = find_neighbors(structure, cutoff)
        lengths = edge_lengths(structure, edges)
        counts += np.bincount(
            np.minimum(lengths * (_BINS / cutoff), _BINS - 1).astype(int), minlength=_BINS
        )
        np.minimum.at(
            shortest,
            (structure.numbers[edges.receivers], structure.numbers[edges.senders]),
            lengths,
        )
        if len(lengths):
            nearest.append(
                np.minimum.reduceat(lengths, np.unique(edges.receivers, return_index=True)[1])
            )
        atoms += edges.num_atoms
    fitted: dict[str, Any] = {}
    if settings.get("embedding") == "density":
        fitted["neighbors"] = earlier.get(
            "neighbors", round(max(float(counts.sum()) / atoms, 1.0), 1)
        )
    if settings.get("message_cutoff") == "auto":
        by_count = np.searchsorted(counts.cumsum(), _MESSAGE_NEIGHBORS * atoms) * cutoff / _BINS
        by_nearest = _BEYOND_NEAREST * np.median(np.concatenate(nearest)) if nearest else cutoff
        fitted["message_cutoff"] = earlier.get(
            "message_cutoff", min(round(float(max(by_count, by_nearest)), 2), cutoff)
        )
        log.info("Messages reach %.2f Å, and the cutoff is %g Å.", fitted["message_cutoff"], cutoff)
    if settings.get("repulsion"):
        closest = fitted["closest"] = dict(earlier.get("closest", {}))
        for first, second in zip(*np.isfinite(shortest).nonzero(), strict=True):
            name = pair_name(first, second)
            closest[name] = min(round(float(shortest[first, second]), 3), closest.get(name, np.inf))
    return {**settings, "fitted": fitted}
