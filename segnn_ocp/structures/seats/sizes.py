"""The sizes of metal atoms, and distances in their terms. Saved weights depend on these numbers."""

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor

from ..structure import MAX_ATOMIC_NUMBER

# Of the fcc crystals with BEEF-vdW, in Å (Mamun et al. 2019). Theirs are too small for the magnetic
# metals. So Co and Ni are from Deimel et al. 2020, and Fe has the measured volume of bcc iron.
# fmt: off
UNSTRAINED = {
    "Ag": 4.22, "Al": 4.02, "Au": 4.21, "Bi": 4.92, "Cd": 4.42, "Co": 3.55, "Cr": 3.63, "Cu": 3.67,
    "Fe": 3.61, "Ga": 4.30, "Hf": 4.52, "Hg": 4.55, "In": 4.68, "Ir": 3.88, "La": 5.28, "Mn": 3.64,
    "Mo": 3.98, "Nb": 4.22, "Ni": 3.54, "Os": 3.85, "Pb": 4.89, "Pd": 3.99, "Pt": 3.95, "Re": 3.88,
    "Rh": 3.84, "Ru": 3.83, "Sc": 4.55, "Sn": 4.76, "Ta": 4.22, "Tc": 3.88, "Ti": 4.08, "Tl": 4.73,
    "V": 3.82, "W": 4.04, "Y": 5.06, "Zn": 3.96, "Zr": 4.54,
}
# fmt: on
USUAL_RADIUS = 1.4  # Å, that of platinum
_LARGEST_RADIUS = 1.9


def _radii() -> np.ndarray:
    """Another element's covalent radius is enlarged as that of the nearest in the table is."""
    listed = np.array(sorted(atomic_numbers[symbol] for symbol in UNSTRAINED))
    constants = {atomic_numbers[symbol]: a for symbol, a in UNSTRAINED.items()}
    ratios = np.array([constants[z] / 8**0.5 for z in listed]) / covalent_radii[listed]
    numbers = np.arange(MAX_ATOMIC_NUMBER + 1)
    nearest = np.abs(numbers[:, None] - listed).argmin(1)
    return np.minimum(covalent_radii[numbers] * ratios[nearest], _LARGEST_RADIUS)


RADII = _radii()  # Å, by atomic number


def radii_of(numbers: Tensor, like: Tensor, table: np.ndarray = RADII) -> Tensor:
    """In the dtype of `like`."""
    return like.new_tensor(table.tolist()).index_select(0, numbers)


def in_usual_sizes(vectors: Tensor, radii: Tensor, senders: Tensor, receivers: Tensor) -> Tensor:
    """The edge vectors as they would be if both atoms had the usual radius.

    An unstrained bond then has one length in every metal, so what is learned of strain carries
    over from one metal to another.
    """
    sums = radii.index_select(0, senders) + radii.index_select(0, receivers)
    return vectors * (2 * USUAL_RADIUS / sums)[:, None]
