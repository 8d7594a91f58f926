"""The core of a pair of elements: the distances that no training saw, where atoms only repel."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from .structure import MAX_ATOMIC_NUMBER

# A core ends at this share of the shortest trained distance, so that frames like the training data
# stay clear of it.
MARGIN = 0.9
# Two elements that were never close in training may well bond elsewhere. Their core ends short of a
# bond's length, or for small atoms of this distance in Å.
_SMALL_CONTACT = 1.5
_OF_UNSEEN_PAIRS = 0.75  # of the sum of the covalent radii

Closest = tuple[tuple[str, float], ...]  # such as (("C-H", 1.02),), in Å


def pair_name(first: int, second: int) -> str:
    return "-".join(sorted((chemical_symbols[first], chemical_symbols[second])))


def frozen(closest: Mapping[str, float]) -> Closest:
    """Checked, and in a form that can be hashed."""
    for name, distance in closest.items():
        symbols = name.split("-")
        is_pair = len(symbols) == 2 and all(symbol in atomic_numbers for symbol in symbols)
        if not (is_pair and distance > 0):
            raise ValueError(
                f"closest needs pairs such as C-H, each with a distance in Å, not {name}: "
                f"{distance}"
            )
    return tuple(sorted(closest.items()))


@lru_cache(maxsize=8)
def core_radii(closest: Closest) -> np.ndarray:
    """`[atomic number, atomic number]` in Å, from the shortest distances in training."""
    radii = covalent_radii[: MAX_ATOMIC_NUMBER + 1]
    bonds = radii[:, None] + radii
    table = _OF_UNSEEN_PAIRS * bonds
    for name, distance in closest:
        first, second = (atomic_numbers[symbol] for symbol in name.split("-"))
        longest = max(bonds[first, second], _SMALL_CONTACT)
        table[first, second] = MARGIN * min(distance, longest)
        table[second, first] = table[first, second]
    return table.astype(np.float32)
