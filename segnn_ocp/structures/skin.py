"""A neighbour search for dynamics, which keeps its list until a new pair may be in the cutoff."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import UserError
from .neighbors import Neighbors, checked_neighbors, edge_lengths, find_neighbors
from .structure import Structure


class _Kept(NamedTuple):
    structure: Structure
    candidates: Neighbors


class SkinnedSearch:
    """Gives the edges of `find_neighbors`, from a list that reaches `skin` Å further."""

    def __init__(self, skin: float) -> None:
        self.skin = skin
        self.searches = 0
        self._kept: dict[float, _Kept] = {}  # by cutoff

    def __call__(self, structure: Structure, cutoff: float | None) -> Neighbors:
        if cutoff is None or not self.skin:
            return find_neighbors(structure, cutoff)
        candidates = self.candidates(structure, cutoff)
        lengths = edge_lengths(structure, candidates)
        inside = np.flatnonzero(lengths < cutoff)
        return checked_neighbors(structure, candidates.only(inside), lengths[inside], cutoff)

    def candidates(self, structure: Structure, cutoff: float) -> Neighbors:
        """The edges, and perhaps longer ones. It is the same object for as long as it holds."""
        if not self.skin:
            return find_neighbors(structure, cutoff)
        kept = self._kept.get(cutoff)
        if kept is not None and self._holds(kept.structure, structure, cutoff):
            return kept.candidates
        try:
            candidates = find_neighbors(structure, cutoff + self.skin)
        except UserError:  # perhaps only the longer reach is beyond a limit
            return find_neighbors(structure, cutoff)
        snapshot = replace(
            structure,
            positions=structure.positions.copy(),
            cell=structure.cell.copy(),
            pbc=structure.pbc.copy(),
        )
        self._kept[cutoff] = _Kept(snapshot, candidates)
        self.searches += 1
        return candidates

    def _holds(self, before: Structure, now: Structure, cutoff: float) -> bool:
        """Whether every pair that was beyond the list's reach is still beyond the cutoff."""
        if before.positions.shape != now.positions.shape or (before.pbc != now.pbc).any():
            return False
        carried = before.positions
        shortest = cutoff + self.skin
        if now.pbc.any() and not np.array_equal(before.cell, now.cell):
            if not now.pbc.all():
                return False
            strain = np.linalg.solve(before.cell, now.cell)
            carried = carried @ strain
            shortest = shortest * np.linalg.svd(strain, compute_uv=False).min()
        furthest_move = np.sqrt(((now.positions - carried) ** 2).sum(1).max())
        return bool(shortest - 2 * furthest_move > cutoff)
