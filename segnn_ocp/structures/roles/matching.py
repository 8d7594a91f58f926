"""Which atoms are those of a bare slab, however they were relaxed, ordered, shifted or wrapped."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..neighbors import wrap_offsets
from ..structure import Structure
from .placements import placements

# Å, of the slab's atoms in a relaxation
_LARGEST_MOVE = 1.5
_TYPICAL_MOVE = 0.5
_TOO_CLOSE_TO_CALL = 0.3  # Å
_SAME_LENGTH = 0.03  # of two cells' vectors


def lacking_in(slabs: Sequence[Structure], structure: Structure) -> np.ndarray:
    """The mask of the atoms that the bare slab lacks.

    Of several slabs that fit, the largest is taken.
    """
    fitting: list[np.ndarray] = []
    for slab in slabs:
        turned = (placed.slab for placed in placements(slab, structure, _SAME_LENGTH))
        ways = chain(filter(None, [in_cell_of(slab, structure)]), turned)
        masks = (left_over(bare, structure) for bare in ways)
        fitting += islice((mask for mask in masks if mask is not None), 1)
    if not fitting:
        raise structure.error(
            f"it does not contain the slab of {slabs[0].source}: the cell must be the same or a "
            f"multiple, and each of the slab's atoms must be there, within {_LARGEST_MOVE} Å of "
            "its place."
        )
    return min(fitting, key=np.count_nonzero)


def in_cell_of(slab: Structure, structure: Structure) -> Structure | None:
    """The slab, repeated to fill the structure's cell, if it can. Only the vacuum may differ."""
    if not structure.pbc.any():
        return slab
    lengths = np.linalg.norm(slab.cell, axis=1)
    wanted = np.linalg.norm(structure.cell, axis=1)
    repeats = np.maximum(np.round(wanted / np.maximum(lengths, 0.1)), 1).astype(int)
    agrees = (
        np.linalg.norm(repeats[:, None] * slab.cell - structure.cell, axis=1)
        <= _SAME_LENGTH * wanted
    )
    if np.count_nonzero(agrees & structure.pbc) < min(np.count_nonzero(structure.pbc), 2):
        return None
    repeats = np.where(agrees & structure.pbc, repeats, 1)
    if len(slab.numbers) * repeats.prod() > len(structure.numbers) and repeats.prod() > 1:
        return None
    shifts = np.indices(repeats.tolist()).reshape(3, -1).T @ slab.cell
    positions = (shifts[:, None] + slab.positions).reshape(-1, 3)
    return replace(slab, numbers=np.tile(slab.numbers, len(shifts)), positions=positions)


def distances(structure: Structure, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`[first, second]` in Å, between the nearest images of these positions."""
    offsets = wrap_offsets(structure, (first[:, None] - second).reshape(-1, 3))
    return np.linalg.norm(offsets, axis=1).reshape(len(first), len(second))


def left_over(bare: Structure, structure: Structure) -> np.ndarray | None:
    """The mask of the atoms beyond those of `bare`, which has the same cell.

    None if it is not contained.
    """
    elements, counts = np.unique(bare.numbers, return_counts=True)
    for element, needed in zip(elements, counts, strict=True):
        if np.count_nonzero(structure.numbers == element) < needed:
            return None
    count = len(bare.numbers)
    if np.array_equal(structure.numbers[:count], bare.numbers):  # as the structure was built
        moves = wrap_offsets(structure, structure.positions[:count] - bare.positions)
        if np.linalg.norm(moves, axis=1).max() < _TYPICAL_MOVE:
            return np.arange(len(structure.numbers)) >= count
    for shift in _shifts(bare, structure, rarest=elements[counts.argmin()]):
        mask = _assigned(bare, structure, shift)
        if mask is not None:
            return mask
    return None


def lies_in_place(bare: Structure, structure: Structure) -> bool:
    """Whether a slab that it contains fits without a shift."""
    table = distances(structure, bare.positions, structure.positions)
    table[bare.numbers[:, None] != structure.numbers] = np.inf
    return bool(table.min(1).max() <= _LARGEST_MOVE and np.median(table.min(1)) <= _TYPICAL_MOVE)


def _shifts(bare: Structure, structure: Structure, rarest: int) -> np.ndarray:
    """None at first, and then each that takes one atom of the slab onto an atom of its element.

    Those are dropped that leave one of some other atoms with none of its element nearby.
    """
    anchor = bare.positions[bare.numbers == rarest][0]
    shifts = np.vstack([np.zeros(3), structure.positions[structure.numbers == rarest] - anchor])
    for probe in range(0, len(bare.numbers), 1 + len(bare.numbers) // 16):
        alike = structure.positions[structure.numbers == bare.numbers[probe]]
        misses = distances(structure, bare.positions[probe] + shifts, alike).min(1)
        shifts = shifts[misses <= _LARGEST_MOVE]
        if not len(shifts):
            break
    return shifts


def _assigned(bare: Structure, structure: Structure, shift: np.ndarray) -> np.ndarray | None:
    """Gives each place in the shifted slab the atom that fits best, and returns those left over."""
    from scipy.optimize import linear_sum_assignment

    is_left_over = np.ones(len(structure.numbers), bool)
    moves = []
    doubts = []  # pairs of atoms that fit one place about as well
    for element in np.unique(bare.numbers):
        atoms = np.flatnonzero(structure.numbers == element)
        wanted = bare.positions[bare.numbers == element] + shift
        table = distances(structure, wanted, structure.positions[atoms])
        places, taken = linear_sum_assignment(table**2)
        is_left_over[atoms[taken]] = False
        moved = table[places, taken]
        moves.extend(moved)
        is_rival = (table < moved[:, None] + _TOO_CLOSE_TO_CALL) & is_left_over[atoms]
        doubts += [(atoms[taken[place]], atoms[rival]) for place, rival in np.argwhere(is_rival)]
    if max(moves) > _LARGEST_MOVE or np.median(moves) > _TYPICAL_MOVE:
        return None
    if doubts:
        first, second = doubts[0]
        raise structure.error(
            f"atom {first} or {second} may be the slab's. Name the adsorbate with --adsorbate."
        )
    return is_left_over
