"""A molecule's dipole and the extent of its electrons, from a charge and a dipole on each atom."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import torch
from ase import units
from ase.data import atomic_numbers
from torch import Tensor

from ..structures.structure import MAX_ATOMIC_NUMBER

# Each unit in e Å, or in Å².
UNITS = {
    "dipole": {"D": units.Debye, "e Å": 1.0, "e bohr": units.Bohr},
    "extent": {"Å²": 1.0, "bohr²": units.Bohr**2},
}
# What an output of 1 stands for: a charge in e, a dipole in e Å, and an atom's own extent in Å².
CHARGE_SCALE = 0.1
DIPOLE_SCALE = 0.05
EXTENT_SCALE = 0.25

_PAULING = {"H": 2.2, "B": 2.04, "C": 2.55, "N": 3.04, "O": 3.44, "F": 3.98, "Si": 1.9, "P": 2.19}
_PAULING |= {"S": 2.58, "Cl": 3.16, "Se": 2.55, "Br": 2.96, "I": 2.66}
_OF_A_METAL = 1.6


def unit_size(pooling: str, unit: str) -> float:
    """Of a dipole's unit in e Å, or of an extent's in Å², however it is typed."""
    for name, size in UNITS[pooling].items():
        if _plain(name) == _plain(unit):
            return size
    raise ValueError(f"pooling: {pooling} needs one of the units {', '.join(UNITS[pooling])}")


def _plain(unit: str) -> str:
    letters = re.sub(r"[^a-z\d]", "", unicodedata.normalize("NFKD", unit).lower())
    return letters.replace("angstrom", "a").replace("debye", "d")


def starting_charges() -> Tensor:
    """By atomic number, from the electronegativity.

    A dipole's length is fitted as well with every charge reversed, and the extent then is not.
    """
    negativity = torch.full((MAX_ATOMIC_NUMBER + 1,), _OF_A_METAL)
    for symbol, value in _PAULING.items():
        negativity[atomic_numbers[symbol]] = value
    return 0.2 * (_PAULING["C"] - negativity)


def nuclear_extent(numbers: np.ndarray, positions: np.ndarray) -> float:
    """In Å², the extent that the electrons would have if each sat on its nucleus."""
    offsets = positions - np.average(positions.astype(float), axis=0, weights=numbers)
    return float(numbers @ (offsets**2).sum(1))


class Distribution(NamedTuple):
    """Each has a row for each atom."""

    numbers: Tensor  # [atoms, 1]
    charges: Tensor  # [atoms, 1], e; those of a molecule add up to zero
    dipoles: Tensor  # [atoms, 3], e Å
    offsets: Tensor  # [atoms, 3], Å, from the molecule's centre of nuclear charge

    @classmethod
    def neutral(
        cls,
        numbers: Tensor,
        charges: Tensor,
        dipoles: Tensor,
        positions: Tensor,
        systems: Tensor,
        count: int,
    ) -> "Distribution":
        """What a molecule's charges have in excess is taken from all its atoms alike."""

        def mean(values: Tensor, weights: Tensor) -> Tensor:
            terms = torch.cat([weights, values * weights], dim=1)
            sums = terms.new_zeros(count, terms.shape[1]).index_add(0, systems, terms)
            return (sums[:, 1:] / sums[:, :1]).index_select(0, systems)

        numbers = numbers[:, None].to(charges.dtype)
        charges = charges - mean(charges, torch.ones_like(numbers))
        return cls(numbers, charges, dipoles, positions - mean(positions, numbers))

    def dipole_shares(self) -> Tensor:
        """`[atoms, 3]` in e Å. The dipole points from the negative end to the positive one."""
        return self.charges * self.offsets + self.dipoles

    def extent_shares(self) -> Tensor:
        """`[atoms, 1]` in Å², of the electrons' summed r², without the atoms' own sizes.

        An atom's dipole shifts its electrons the other way.
        """
        electrons = self.numbers - self.charges
        return ((electrons * self.offsets - 2 * self.dipoles) * self.offsets).sum(1, keepdim=True)
