"""The one rule for edges: every pair, periodic images included, that is closer than the cutoff."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase.geometry import complete_cell
from vesin import NeighborList

from .sparse_search import search_tree
from .structure import Structure

MAX_NEIGHBORS = 1_000
MAX_EDGES = 20_000_000
MIN_DISTANCE = 0.1  # Å
_OVERLAP_SEARCH = 2.5  # Å; a much shorter search needs so many cells that it is slower
_SMALL_MOLECULE = 64  # atoms; below, trying all pairs is quicker than setting up a search
_PROBES = 16
_MOST_BINS = 100_000  # of vesin's grid
_WIDEST_OPEN_SPAN = 30  # cutoffs


class Neighbors(NamedTuple):
    """Edges sorted by receiver. The sender's image is at `positions[sender] + shift @ cell`."""

    receivers: np.ndarray
    senders: np.ndarray
    shifts: np.ndarray
    num_atoms: int

    def only(self, edges: np.ndarray) -> "Neighbors":
        """The edges of these numbers."""
        return Neighbors(
            self.receivers.take(edges),
            self.senders.take(edges),
            self.shifts.take(edges, axis=0),
            self.num_atoms,
        )

    def among(self, atoms: np.ndarray) -> "Neighbors":
        """The edges between these atoms, which are given in rising order and numbered anew."""
        if len(atoms) == self.num_atoms:
            return self
        numbers = np.full(self.num_atoms, -1)
        numbers[atoms] = np.arange(len(atoms))
        receivers = numbers[self.receivers]
        senders = numbers[self.senders]
        kept = (receivers >= 0) & (senders >= 0)
        return Neighbors(receivers[kept], senders[kept], self.shifts[kept], len(atoms))


Search = Callable[[Structure, float | None], Neighbors]


def find_neighbors(structure: Structure, cutoff: float | None) -> Neighbors:
    """With no cutoff, all pairs of a molecule."""
    if cutoff is None:
        if structure.pbc.any():
            raise structure.error("it is periodic, so the model needs a cutoff.")
        cutoff = float(np.linalg.norm(np.ptp(structure.positions, axis=0))) + 1.0
    positions = np.ascontiguousarray(structure.positions, dtype=np.float64)
    if len(positions) <= _SMALL_MOLECULE and not structure.pbc.any():
        receivers, senders, shifts, distances = _all_pairs_within(positions, cutoff)
    else:
        _check_crowding(structure, cutoff, _estimate_neighbors(structure, cutoff))
        box = search_box(structure)
        search = (
            _search_grid if _suits_a_grid(positions, box, structure.pbc, cutoff) else search_tree
        )
        receivers, senders, shifts, distances = search(positions, box, structure.pbc, cutoff)
        receivers = receivers.astype(np.int64)
        senders = senders.astype(np.int64)
    edges = Neighbors(receivers, senders, shifts, len(positions))
    return checked_neighbors(structure, edges, distances, cutoff)


def _suits_a_grid(positions: np.ndarray, box: np.ndarray, pbc: np.ndarray, cutoff: float) -> bool:
    """vesin coarsens a grid of too many bins, and divides by zero if one side is left with none.

    Its time also grows with the square of the atoms' span in a direction that is not periodic.
    """
    inverse = np.linalg.inv(box)
    heights = (inverse * inverse).sum(0) ** -0.5
    if not pbc.all():
        spans = np.ptp(positions @ inverse, axis=0) * heights
        if spans[~pbc].max() > _WIDEST_OPEN_SPAN * cutoff:
            return False
        heights = np.where(pbc, heights, spans)
    bins = [max(height / cutoff, 1) for height in heights.tolist()]
    excess = math.prod(bins) / _MOST_BINS
    return excess < 0.5 or (min(bins) > 4 * excess ** (1 / 3) and excess < 8)


def _search_grid(
    positions: np.ndarray, box: np.ndarray, pbc: np.ndarray, cutoff: float
) -> tuple[np.ndarray, ...]:
    search = NeighborList(cutoff=cutoff, full_list=True, sorted=True, n_threads=1)
    return tuple(search.compute(positions, box, pbc.tolist(), "ijSd"))


def checked_neighbors(
    structure: Structure, found: Neighbors, distances: np.ndarray, cutoff: float
) -> Neighbors:
    """What a search has `found`, unless atoms lie on top of each other or are too crowded."""
    if not len(distances):
        return found
    closest = distances.argmin()
    if distances[closest] < MIN_DISTANCE and not structure.perturbed:
        raise structure.error(
            f"atoms {found.receivers[closest]} and {found.senders[closest]} are on top of "
            f"each other ({distances[closest]:.3f} Å apart); remove or move one."
        )
    _check_crowding(structure, cutoff, len(distances) / found.num_atoms)
    return found


def edge_vectors(structure: Structure, edges: Neighbors) -> np.ndarray:
    """From each receiver to its sender's image, in Å and in the precision of the positions."""
    positions = structure.positions
    offsets = positions.take(edges.senders, axis=0) - positions.take(edges.receivers, axis=0)
    return offsets + edges.shifts @ structure.cell


def edge_lengths(structure: Structure, edges: Neighbors) -> np.ndarray:
    """In Å and float64."""
    positions = structure.positions.astype(np.float64)
    vectors = positions.take(edges.senders, axis=0) - positions.take(edges.receivers, axis=0)
    vectors += edges.shifts @ structure.cell.astype(np.float64)
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def check_geometry(structure: Structure) -> None:
    """All checks that need no model."""
    structure.check()
    find_neighbors(structure, _OVERLAP_SEARCH)


def _all_pairs_within(positions: np.ndarray, cutoff: float) -> tuple[np.ndarray, ...]:
    offsets = positions[:, None] - positions
    squares = np.einsum("ijk,ijk->ij", offsets, offsets)
    np.fill_diagonal(squares, np.inf)
    receivers, senders = np.nonzero(squares < cutoff**2)
    shifts = np.zeros((len(senders), 3), np.int32)
    return receivers, senders, shifts, np.sqrt(squares[receivers, senders])


def search_box(structure: Structure) -> np.ndarray:
    """The cell, with independent vectors in place of the non-periodic ones, which may be zero."""
    if not structure.pbc.any():
        return np.eye(3)
    periodic = np.where(structure.pbc[:, None], structure.cell, 0.0).astype(np.float64)
    if np.count_nonzero(structure.pbc) == 2:  # every slab comes here, and ASE's general way is slow
        axis = int(structure.pbc.argmin())
        ax, ay, az = periodic[axis - 2].tolist()
        bx, by, bz = periodic[axis - 1].tolist()
        normal = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        periodic[axis] = np.divide(normal, math.hypot(*normal))
        return periodic
    return complete_cell(periodic) if structure.pbc.sum() == 1 else periodic


def wrap_offsets(structure: Structure, offsets: np.ndarray) -> np.ndarray:
    """Take whole cells off `[rows, 3]` offsets along the periodic directions."""
    if not structure.pbc.any():
        return offsets
    box = search_box(structure)
    return offsets - (np.round(offsets @ np.linalg.inv(box)) * structure.pbc) @ box


def _estimate_neighbors(structure: Structure, cutoff: float) -> float:
    """A quick count per atom, to refuse a structure before a search exhausts the memory."""
    positions = structure.positions
    images = 1.0
    if structure.pbc.any():
        images = float(np.prod(np.maximum(cutoff / structure.cell_heights(), 1)))
    if len(positions) * images <= MAX_NEIGHBORS:
        return 0.0
    counts = []
    for probe in positions[:: max(len(positions) // _PROBES, 1)]:
        offsets = wrap_offsets(structure, positions - probe)
        counts.append(((offsets**2).sum(1) < cutoff**2).sum())
    return float(np.mean(counts)) * images - 1


def _check_crowding(structure: Structure, cutoff: float, per_atom: float) -> None:
    if per_atom > MAX_NEIGHBORS or per_atom * len(structure.numbers) > MAX_EDGES:
        raise structure.error(
            f"its atoms have about {per_atom:,.0f} neighbours each within {cutoff:g} Å; the "
            f"limits are {MAX_NEIGHBORS:,} per atom and {MAX_EDGES:,} in all. Are positions and "
            "cell in Å?"
        )
