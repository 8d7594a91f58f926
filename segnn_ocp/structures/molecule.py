"""A molecule's bonds and angles, and whether its electrons can all be paired."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import combinations

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from scipy.optimize import LinearConstraint, milp

from .groups import linked_groups
from .neighbors import edge_vectors, find_neighbors
from .structure import CHARGE_KEYS, MOMENT_KEYS, MULTIPLICITY_KEYS, Structure

# Times the sum of the covalent radii. With more, a small cage would get bonds across its inside.
_BOND_STRETCH = 1.2
_VALENCES = {1: 1, 6: 4, 7: 3, 8: 2, 9: 1, 17: 1, 35: 1}
_MAY_BE_CATIONS = (7, 8)  # with one more bond, as in a nitro group


class Molecule:
    """Its bonds follow from the distances alone."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.numbers: list[int] = structure.numbers.tolist()
        radii = _BOND_STRETCH * covalent_radii[structure.numbers]
        edges = find_neighbors(structure, 2 * radii.max())
        vectors = edge_vectors(structure, edges).astype(float)
        lengths = np.linalg.norm(vectors, axis=1)
        is_bond = lengths < radii[edges.receivers] + radii[edges.senders]
        self._lengths = lengths[is_bond]
        self._directions = vectors[is_bond] / self._lengths[:, None]
        # For each atom, the number of its bond to each partner.
        self.partners: list[dict[int, int]] = [{} for _ in self.numbers]
        ends = zip(edges.receivers[is_bond].tolist(), edges.senders[is_bond].tolist(), strict=True)
        for bond, (atom, partner) in enumerate(ends):
            self.partners[atom][partner] = bond
        self.bonds = [(i, j) for i, partners in enumerate(self.partners) for j in partners if i < j]

    @property
    def heavy_atoms(self) -> int:
        return sum(number > 1 for number in self.numbers)

    @property
    def is_one_piece(self) -> bool:
        return len(linked_groups(len(self.numbers), self.bonds)) == 1

    @cached_property
    def charge(self) -> int:
        """As its file states it, and otherwise 0."""
        return next(filter(None, map(self._stated, CHARGE_KEYS)), 0)

    @property
    def is_radical(self) -> bool:
        """Whether its file, its count of electrons or its bonds show unpaired electrons."""
        return (
            any(self._stated(key) > 1 for key in MULTIPLICITY_KEYS)
            or any(map(self._stated, MOMENT_KEYS))
            or (sum(self.numbers) - self.charge) % 2 == 1
            or (not self.charge and not self._has_lewis_structure())
        )

    def bond_lengths(self) -> Iterator[tuple[str, float]]:
        """In Å, each with its kind, such as `C3-O1`: the elements and their counts of partners."""
        for i, j in self.bonds:
            kind = "-".join(sorted([self._kinds[i], self._kinds[j]]))
            yield kind, float(self._lengths[self.partners[i][j]])

    def angles(self) -> Iterator[tuple[str, float]]:
        """In degrees, each with its kind, such as `H-C4-X`, where X is any heavy atom."""
        kinds = []
        pairs = []
        for centre, partners in enumerate(self.partners):
            for i, j in combinations(partners, 2):
                first, last = sorted("H" if self.numbers[end] == 1 else "X" for end in (i, j))
                kinds.append(f"{first}-{self._kinds[centre]}-{last}{self._ring(i, j)}")
                pairs.append((partners[i], partners[j]))
        one, other = self._directions[np.array(pairs, dtype=int).reshape(-1, 2).T]
        degrees = np.degrees(np.arccos((one * other).sum(1).clip(-1, 1)))
        return zip(kinds, degrees.tolist(), strict=True)

    def _ring(self, i: int, j: int) -> str:
        """Of the angle between these two atoms."""
        if j in self.partners[i]:
            return " in a triangle"
        return " in a square" if len(self.partners[i].keys() & self.partners[j]) > 1 else ""

    @cached_property
    def _kinds(self) -> list[str]:
        atoms = zip(self.numbers, self.partners, strict=True)
        return [f"{chemical_symbols[number]}{len(partners)}" for number, partners in atoms]

    def _stated(self, key: str) -> int:
        """A value for the whole molecule, or the sum of its atoms' values."""
        with suppress(TypeError, ValueError, OverflowError):
            return round(float(np.asarray(self.structure.info.get(key, 0), dtype=float).sum()))
        return 0

    def _has_lewis_structure(self) -> bool:
        """Whether double and triple bonds can use up all free valences, with no net charge.

        It is true where the elements have no fixed valence.
        """
        if not _VALENCES.keys() >= set(self.numbers):
            return True
        atoms = list(zip(self.numbers, self.partners, strict=True))
        free = [_VALENCES[number] - len(partners) for number, partners in atoms]
        room = [max(n + (z in _MAY_BE_CATIONS), 0) for n, z in zip(free, self.numbers, strict=True)]
        bonds = [(i, j) for i, j in self.bonds if room[i] and room[j]]
        return _fits_further_bonds(sum(free) // 2, bonds, room)


def _fits_further_bonds(count: int, bonds: list[tuple[int, int]], room: list[int]) -> bool:
    """Each of the `bonds` can take two more, and each atom as many as it has `room` for."""
    choices = Counter(atom for bond in bonds for atom in bond)
    left = list(room)
    for i, j in sorted(bonds, key=lambda bond: min(choices[bond[0]], choices[bond[1]])):
        taken = min(left[i], left[j], 2)
        left[i] -= taken
        left[j] -= taken
    if sum(room) - sum(left) >= 2 * count or not bonds:
        return sum(room) - sum(left) >= 2 * count
    # The first choices may have blocked better ones.
    ends = np.zeros((len(room), len(bonds)))
    ends[np.array(bonds).T, np.arange(len(bonds))] = 1
    each = np.ones(len(bonds))
    best = milp(-each, integrality=each, bounds=(0, 2), constraints=LinearConstraint(ends, 0, room))
    return round(-best.fun) >= count
