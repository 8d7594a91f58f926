"""The ways in which a bare slab can fill another structure's cell: repeated, turned, or both."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..structure import Structure
from .slab import Slab

_LONGEST_MULTIPLE = 60  # of a slab's vector


class Placement(NamedTuple):
    slab: Structure  # only its numbers and positions fill the other cell
    repeats: int


def vacuum_axis(structure: Structure) -> int | None:
    """None for whatever is no slab."""
    return Slab(structure, np.ones(len(structure.numbers), bool)).axis


def placements(slab: Structure, structure: Structure, tolerance: float) -> Iterator[Placement]:
    """Every turn and mirror image that takes the slab's lattice onto the structure's face.

    `tolerance` is a share of a vector's length. The two may have different vacuum, along different
    vectors. If both have fixed atoms, these stay on the same side.
    """
    axis = vacuum_axis(slab)
    if axis is None:
        yield from _turned_with_its_cell(slab, structure, tolerance)
        return
    basis = np.delete(slab.cell, axis, axis=0)
    heights, in_plane = _in_one_piece(slab, axis, basis)
    for other_axis in sorted(range(3), key=lambda k: k != axis):
        if not np.delete(structure.pbc, other_axis).all():
            continue
        face = np.delete(structure.cell, other_axis, axis=0)
        for multiples in _multiples(_key(basis @ basis.T), _key(face @ face.T), tolerance):
            repeats = round(abs(np.linalg.det(multiples)))
            if repeats * len(slab.numbers) > len(structure.numbers):
                continue
            points = (_cells_within(multiples)[:, None] + in_plane).reshape(-1, 2)
            flat = points @ np.linalg.inv(multiples) @ face
            numbers = np.tile(slab.numbers, repeats)
            for normal in _normals(face, slab, heights, structure, other_axis):
                positions = flat + np.tile(heights, repeats)[:, None] * normal
                yield Placement(replace(slab, numbers=numbers, positions=positions), repeats)


def _in_one_piece(slab: Structure, axis: int, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Heights in Å, and coordinates in `basis`. A slab may be wrapped across its cell's floor."""
    positions = slab.positions
    normal = _normal_of(basis)
    if slab.pbc[axis]:
        period = slab.cell[axis] @ normal
        levels = positions @ normal / period
        ordered = np.sort(levels % 1)
        bottom = ordered[np.diff(ordered, prepend=ordered[-1] - 1).argmax()]
        positions = positions - np.floor(levels - bottom + 1e-6)[:, None] * slab.cell[axis]
    return positions @ normal, positions @ np.linalg.pinv(basis)


def _normal_of(basis: np.ndarray) -> np.ndarray:
    normal = np.cross(*basis)
    return normal / np.linalg.norm(normal)


def _normals(
    face: np.ndarray, slab: Structure, heights: np.ndarray, structure: Structure, axis: int
) -> list[np.ndarray]:
    """A slab's two faces may look alike, but the one that is held is not the one that relaxed."""
    normal = _normal_of(face)
    sides = _held_side(slab, heights) * _held_side(
        structure, _in_one_piece(structure, axis, face)[0]
    )
    return [sides * normal] if sides else [normal, -normal]


def _held_side(structure: Structure, heights: np.ndarray) -> int:
    """0 if neither side is."""
    if not structure.fixed.any():
        return 0
    held = heights[structure.fixed]
    room_below, room_above = held.min() - heights.min(), heights.max() - held.max()
    return int(room_above < 1 < room_below) - int(room_below < 1 < room_above)


def _key(metric: np.ndarray) -> tuple[float, ...]:
    return tuple(metric.round(4).ravel().tolist())


@lru_cache(maxsize=256)  # the jobs of a tree share a few cells
def _multiples(metric: tuple, wanted: tuple, tolerance: float) -> list[np.ndarray]:
    """The whole 2x2 matrices that make, of a basis with this metric, one with the wanted metric."""
    own, other = np.reshape(metric, (2, 2)), np.reshape(wanted, (2, 2))
    lengths = np.sqrt(other.diagonal())
    reach = np.ceil(1.05 * lengths.max() * np.sqrt(np.linalg.inv(own).diagonal()))
    ranges = [range(-int(n), int(n) + 1) for n in np.minimum(reach, _LONGEST_MULTIPLE)]
    steps = np.array(list(product(*ranges)))
    reached = np.sqrt(np.einsum("ij,jk,ik->i", steps, own, steps))
    firsts, seconds = (steps[np.abs(reached - length) <= tolerance * length] for length in lengths)
    found = [
        np.array([first, second])
        for first, second in product(firsts, seconds)
        if abs(first @ own @ second - other[0, 1]) <= 2 * tolerance * lengths.prod()
        and first[0] * second[1] != first[1] * second[0]
    ]
    return sorted(
        found, key=lambda matrix: (matrix[0, 1] != 0 or matrix[1, 0] != 0, -matrix.trace())
    )


def _cells_within(multiples: np.ndarray) -> np.ndarray:
    """One of the slab's cells for each of its repeats, in the slab's basis."""
    rows = int(np.gcd(*multiples[:, 0]))
    columns = round(abs(np.linalg.det(multiples))) // rows
    return np.indices((rows, columns)).reshape(2, -1).T


def _turned_with_its_cell(
    slab: Structure, structure: Structure, tolerance: float
) -> Iterator[Placement]:
    """For a particle in a box, a wire or a porous solid."""
    if slab.pbc.all() and structure.pbc.all():
        own, other = slab.cell @ slab.cell.T, structure.cell @ structure.cell.T
        if np.abs(own - other).max() <= 2 * tolerance * other.diagonal().min():
            positions = slab.positions @ np.linalg.inv(slab.cell) @ structure.cell
            yield Placement(replace(slab, positions=positions), 1)
