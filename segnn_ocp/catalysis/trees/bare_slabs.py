"""Finding an adslab's bare slab among many jobs, without comparing its atoms with those of each."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.jobs import Job
from ...errors import UserError, some
from ...structures.neighbors import edge_lengths, find_neighbors
from ...structures.roles import NoAdsorbateError, with_roles
from ...structures.roles.chemistry import IS_NONMETAL, atom_diameter
from ...structures.roles.matching import left_over, lies_in_place
from ...structures.roles.placements import Placement, placements, vacuum_axis
from ...structures.roles.slab import VACUUM, Slab
from ...structures.structure import MAX_ATOMIC_NUMBER, Structure
from .reactions import SAME_ENERGY, Question, counts_of

log = logging.getLogger(__name__)
_SAME_CELL = 0.02  # Å; a slab of another lattice constant has another energy
# The search among metal slabs, most alike first, ends after this many that do not fit.
_MOST_MISSES = 12
_MOST_MISSES_AFTER_A_FIT = 4
_ELEMENT_FEATURES = np.random.default_rng(0).normal(size=(MAX_ATOMIC_NUMBER + 1, 16))


class Pair(NamedTuple):
    """An adslab's bare slab, and the mask of the atoms that this lacks."""

    slab: Job
    is_adsorbate: np.ndarray
    repeats: int
    is_in_place: bool = False  # the slab had to be neither shifted nor turned


class Entry:
    """A job, with what the search asks of it again and again."""

    def __init__(self, job: Job, is_named_as_slab: bool) -> None:
        self.job = job
        self.is_named = is_named_as_slab
        self.look = "bare" if is_named_as_slab else _look_of(job.start)
        self.counts = counts_of(job.start.numbers)
        self.size = len(job.start.numbers)
        metals = self.counts * ~IS_NONMETAL
        self.metal_count = int(metals.sum())
        self.alloy = (metals // max(np.gcd.reduce(metals), 1)).tobytes()
        self.axis = vacuum_axis(job.start)
        cell = job.start.cell
        self.areas = np.linalg.norm(np.cross(cell[[1, 2, 0]], cell[[2, 0, 1]]), axis=1)

    @cached_property
    def pattern(self) -> np.ndarray:
        """Numbers for how its metals are arranged, which a turn, a repeat or relaxing keeps."""
        structure = self.job.start if self.look == "covered" else self.job.end
        is_metal = ~IS_NONMETAL[structure.numbers]
        numbers = structure.numbers[is_metal]
        if not len(numbers):
            return np.zeros(_ELEMENT_FEATURES.shape[1])
        metals = replace(structure, numbers=numbers, positions=structure.positions[is_metal])
        edges = find_neighbors(metals, 1.8 * atom_diameter(numbers))
        lengths = edge_lengths(metals, edges)
        nearest = np.full(len(numbers), 1.8 * atom_diameter(numbers))
        np.minimum.at(nearest, edges.receivers, lengths)
        # 1 in the first shell of neighbours, 0 from the second.
        weights = np.clip((1.35 - lengths / np.median(nearest)) / 0.15, 0, 1)[:, None]
        features = _ELEMENT_FEATURES[numbers]
        for _ in range(2):
            around = np.zeros_like(features)
            np.add.at(around, edges.receivers, weights * features[edges.senders])
            features = np.sin(features + 0.3 * np.roll(around, 1, axis=1))
        return features.mean(0)


class BareSlabs:
    """The jobs that may be bare, by their ratio of metals."""

    def __init__(self, entries: list[Entry]) -> None:
        by_kind = defaultdict(list)
        for entry in entries:
            by_kind[entry.alloy, "named" if entry.is_named else entry.look].append(entry)
        self._shelves = {
            kind: _Shelf(them) for kind, them in by_kind.items() if kind[1] != "covered"
        }

    def under(self, adslab: Entry) -> Pair | None:
        """A named slab, or the largest that looks bare, or else the smallest that may be bare.

        What looks bare itself, as a fullerene with a hydrogen does, can only lie on a named one.
        """
        for look in ("named",) if adslab.look == "bare" else ("named", "bare", "open"):
            shelf = self._shelves.get((adslab.alloy, look))
            if shelf is None:
                continue
            for candidates, is_turned in shelf.candidates(adslab, largest_first=look != "open"):
                if pairs := _fitting(candidates, adslab, is_turned):
                    return _only(pairs, adslab.job)
        return None


class _Shelf:
    def __init__(self, entries: list[Entry]) -> None:
        self._entries = entries
        self._elements = np.flatnonzero(sum(entry.counts for entry in entries))
        self._counts = np.array([entry.counts[self._elements] for entry in entries])
        self._metal_counts = np.array([entry.metal_count for entry in entries])
        self._areas = np.array([np.nan if e.axis is None else e.areas[e.axis] for e in entries])
        self._patterns = np.array([entry.pattern for entry in entries])
        self._cells = np.array([entry.job.end.cell for entry in entries])
        self._may_differ = np.array([_vectors_that_may_differ(e.job.end) for e in entries])

    def candidates(self, adslab: Entry, largest_first: bool) -> Iterator[tuple[list[Entry], bool]]:
        """Those whose area and atoms allow it, the most alike first, and whether to turn them.

        For each size come first those in the adslab's own cell, as it was built from one of them.
        """
        repeats = np.where(np.isnan(self._areas), 1.0, np.nan)  # only slabs are repeated
        for area in adslab.areas:
            ratios = area / self._areas
            is_whole = np.abs(ratios - ratios.round()) < 0.02 * ratios
            has_all_metals = ratios.round() * self._metal_counts == adslab.metal_count
            repeats = np.fmin(repeats, np.where(is_whole & has_all_metals, ratios.round(), np.nan))
        counts = repeats[:, None] * self._counts
        sizes = counts.sum(1)
        may_fit = (counts <= adslab.counts[self._elements]).all(1) & (sizes < adslab.size)
        may_fit &= repeats * self._metal_counts == adslab.metal_count
        order = np.argsort(((self._patterns - adslab.pattern) ** 2).sum(1), kind="stable")
        agrees = np.linalg.norm(self._cells - adslab.job.start.cell, axis=2) < _SAME_CELL
        has_same_cell = (agrees | self._may_differ).all(1)
        for size in sorted(np.unique(sizes[may_fit]), reverse=largest_first):
            of_size = may_fit & (sizes == size)
            for chosen, is_turned in ((of_size & has_same_cell, False), (of_size, True)):
                yield [self._entries[k] for k in order[chosen[order]]], is_turned


def _fitting(candidates: list[Entry], adslab: Entry, is_turned: bool) -> list[Pair]:
    pairs: list[Pair] = []
    misses = 0
    for entry in candidates:
        slab = entry.job
        if any(
            abs(slab.energy - p.slab.energy) < 1e-3 and slab.settings == p.slab.settings
            for p in pairs
        ):
            continue  # a copy cannot change the label
        placed = _placements_of(slab.end, adslab.job.start, is_turned)
        has_cell = False
        for bare, repeats in placed:
            has_cell = True
            if (is_adsorbate := left_over(bare, adslab.job.start)) is not None:
                is_in_place = not is_turned and lies_in_place(bare, adslab.job.start)
                pairs.append(Pair(slab, is_adsorbate, repeats, is_in_place))
                misses = 0
                break
        else:
            # The pattern says nothing of an oxide's oxygen, so each oxide is tried until one fits.
            misses += has_cell and (bool(pairs) or entry.metal_count == entry.size)
        if misses >= (_MOST_MISSES_AFTER_A_FIT if pairs else _MOST_MISSES):
            break
    return pairs


def _placements_of(slab: Structure, adslab: Structure, is_turned: bool) -> Iterable[Placement]:
    if not is_turned:
        return [Placement(slab, 1)]
    longest = np.sort(np.linalg.norm(slab.cell, axis=1))[1]  # but for the vacuum
    return placements(slab, adslab, _SAME_CELL / max(longest, 1.0))


def _vectors_that_may_differ(slab: Structure) -> np.ndarray:
    """Between its cell and an adslab's: those that cross vacuum."""
    if np.count_nonzero(slab.pbc) < 2:
        return np.ones(3, bool)
    layout = Slab(slab, np.ones(len(slab.numbers), bool))
    widths, _ = layout.widest_gaps(layout.indices)
    return (np.array(widths) > VACUUM) | ~slab.pbc


def _only(pairs: list[Pair], adslab: Job) -> Pair:
    """Those go first that have the adslab's settings, its place, and the fewest repeats."""
    pairs = [pair for pair in pairs if not pair.slab.differences_from(adslab)] or pairs
    in_place = [pair for pair in pairs if pair.is_in_place]
    if in_place and np.ptp([pair.slab.energy for pair in pairs]) > SAME_ENERGY:
        others = [pair.slab.name for pair in pairs if not pair.is_in_place]
        if others:
            message = "%s is referred to the slab that lies as it does, not to the shifted %s."
            log.warning(message, adslab.name, some(others))
    pairs = in_place or pairs
    fewest = min(pair.repeats for pair in pairs)
    pairs = sorted((pair for pair in pairs if pair.repeats == fewest), key=lambda p: p.slab.name)
    names = [pair.slab.name for pair in pairs]
    if np.ptp([pair.slab.energy for pair in pairs]) > SAME_ENERGY:
        raise Question(
            f"its slab may be {some(names)}, whose energies differ.\nName the right one, as in "
            f"--slab {names[0]}."
        )
    return pairs[0]


def _look_of(structure: Structure) -> str:
    """By its geometry alone: `bare`, `covered` or `open`."""
    try:
        with_roles(replace(structure, tags=np.zeros_like(structure.tags)), "geometry")
    except NoAdsorbateError:
        return "bare"
    except UserError:
        return "open"
    return "covered"
