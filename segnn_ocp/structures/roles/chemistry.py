"""Bonds, molecules and enclosed atoms."""

from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from ase.symbols import symbols2numbers

from ..neighbors import edge_vectors, find_neighbors
from ..structure import MAX_ATOMIC_NUMBER, Structure

# Adsorbates are made of these. All other elements, metalloids included, count as metals here.
_NONMETALS = "H C N O F P S Cl Se Br I He Ne Ar Kr Xe"
IS_NONMETAL = np.isin(np.arange(MAX_ATOMIC_NUMBER + 1), symbols2numbers(_NONMETALS.split()))

BOND_STRETCH = 1.25  # times the sum of the covalent radii
_REACH = 5.0  # Å, within which atoms can enclose another
_OPEN_CONE = np.cos(np.radians(48))


def atom_diameter(numbers: np.ndarray) -> float:
    """The typical distance between neighbours in a substrate of these atoms, in Å."""
    metals = numbers[~IS_NONMETAL[numbers]]
    return 2 * float(covalent_radii[metals].sum()) / len(metals) if len(metals) else 2.5


class Fragments(NamedTuple):
    """Groups of non-metal atoms that are bonded to each other."""

    label: np.ndarray  # [atoms], the first atom of the group; -1 for a metal
    # [atoms], in a group that is bonded to its own periodic image, as graphene is
    endless: np.ndarray

    def containing(self, atoms: np.ndarray) -> np.ndarray:
        """The mask of all groups that hold one of these atoms."""
        return np.isin(self.label, self.label[atoms]) & (self.label >= 0)


class Contacts:
    """All pairs of atoms `i` and `j` that are near each other, in both directions."""

    def __init__(self, structure: Structure) -> None:
        radii = covalent_radii[structure.numbers]
        reach = max(_REACH, 2 * BOND_STRETCH * radii.max())
        edges = find_neighbors(structure, reach)
        self.i = edges.receivers
        self.j = edges.senders
        self.shifts = edges.shifts
        self.count = edges.num_atoms
        vectors = edge_vectors(structure, edges)
        self.lengths = np.linalg.norm(vectors, axis=1)
        self.directions = vectors / self.lengths[:, None]
        self.bonded = self.lengths < BOND_STRETCH * (radii[self.i] + radii[self.j])

    def bonds_to(self, atoms: np.ndarray) -> np.ndarray:
        """For every atom, how many bonds it has to those of the mask."""
        return np.bincount(self.i[self.bonded & atoms[self.j]], minlength=self.count)

    def first_shell(self, atoms: np.ndarray) -> np.ndarray:
        """For every atom, how many of the mask are about as near as the nearest of them."""
        owners = self.i[atoms[self.j]]
        lengths = self.lengths[atoms[self.j]]
        nearest = np.full(self.count, np.inf)
        np.minimum.at(nearest, owners, lengths)
        return np.bincount(owners[lengths < BOND_STRETCH * nearest[owners]], minlength=self.count)

    def enclosed_by(self, atoms: np.ndarray) -> np.ndarray:
        """The atoms that still meet one of the mask when they look away from them."""
        owners = self.i[atoms[self.j]]
        directions = self.directions[atoms[self.j]]
        sums = [np.bincount(owners, component, self.count) for component in directions.T]
        away = -np.stack(sums, axis=1)
        size = np.linalg.norm(away, axis=1)
        # Where the directions cancel, no way leads away.
        surrounded = size < 0.15 * np.bincount(owners, minlength=self.count)
        blocked = (directions * away[owners]).sum(1) > _OPEN_CONE * size[owners]
        return surrounded | (np.bincount(owners[blocked], minlength=self.count) > 0)

    def fragments(self, nonmetal: np.ndarray) -> Fragments:
        """Of the atoms in this mask. A walk along the bonds notes the cell in which it meets each.

        A group is endless if the walk meets one atom in two cells.
        """
        inner = self.bonded & nonmetal[self.i] & nonmetal[self.j]
        starts = np.searchsorted(self.i[inner], np.arange(self.count + 1)).tolist()
        partners = self.j[inner].tolist()
        shifts = self.shifts[inner].tolist()
        label = np.full(self.count, -1)
        endless = []
        for first in np.flatnonzero(nonmetal).tolist():
            if label[first] >= 0:
                continue
            cells = {first: [0, 0, 0]}
            pending = [first]
            while pending:
                atom = pending.pop()
                label[atom] = first
                for bond in range(starts[atom], starts[atom + 1]):
                    cell = [a + b for a, b in zip(cells[atom], shifts[bond], strict=True)]
                    if partners[bond] not in cells:
                        pending.append(partners[bond])
                    if cells.setdefault(partners[bond], cell) != cell:
                        endless.append(first)
        return Fragments(label, np.isin(label, endless))
