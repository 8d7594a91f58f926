"""Slabs cut from a crystal: each distinct termination of a facet, in a cell that is wide enough."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.geometry import minkowski_reduce

from ...errors import UserError
from ...structures.neighbors import edge_lengths, find_neighbors
from ...structures.structure import Structure
from ...trust.scene import DILUTE
from ..adsorbates.molecules import Molecule
from .bulks import Bulk

Miller = tuple[int, int, int]
_SAME_PLANE = 0.1  # Å
_THICKNESS = 3.2  # distances between neighbours, which makes four close-packed layers
_THINNEST = 7.0  # Å, for a compound with short bonds
_VACUUM = 16.0  # Å
_CLEARANCE = 3.0  # Å, at least, between a molecule and its image
_HIGHEST_INDEX = 20


def parse_miller(given: Any) -> Miller:
    """From 111, 1-10, "1,-1,0", "(1 1 1)", the hexagonal 0001, or a sequence of numbers."""
    is_listed = isinstance(given, list | tuple | np.ndarray)
    text = " ".join(map(str, given)) if is_listed else str(given)
    words = text.replace("−", "-").strip("()[]{} ").replace(",", " ").split()
    if len(words) == 1:  # each digit is an index
        words = re.findall(r"-?.", words[0])
    are_numbers = all(re.fullmatch(r"-?[0-9]+", word) for word in words)
    indices = [int(word) for word in words] if are_numbers else []
    if len(indices) == 4 and sum(indices[:3]) == 0:
        del indices[2]
    if len(indices) != 3 or not 0 < max(map(abs, indices)) <= _HIGHEST_INDEX:
        raise UserError(f"--miller takes indices such as 111, 1-10, 0001 or 10,1,1, not {given!r}.")
    h, k, l = (index // math.gcd(*indices) for index in indices)
    return h, k, l


def slabs_of(
    bulk: Bulk, miller: Miller, molecules: Sequence[Molecule], spacing: float = DILUTE
) -> Iterator[Structure]:
    """In a cell that suits all the molecules."""
    largest = max(molecules, key=_extent)
    return (slab for (slab,) in slabs_for_each(bulk, miller, [largest], spacing))


def slabs_for_each(
    bulk: Bulk, miller: Miller, molecules: Sequence[Molecule], spacing: float
) -> Iterator[list[Structure]]:
    """For each termination, a slab for each molecule, whose cell depends on no other molecule.

    The facet faces +z. Molecules on it are at least `spacing` bonds from their images.
    """
    crystal = Structure.from_atoms(bulk.primitive)
    bond = float(edge_lengths(crystal, find_neighbors(crystal, 6.0)).min(initial=6.0))
    extents = list(map(_extent, molecules))
    terminations = _terminations(bulk, miller, max(_THICKNESS * bond, _THINNEST))
    separator = "" if max(map(abs, miller)) < 10 else ","
    indices = separator.join(map(str, miller))
    top_layers = [slab[slab.positions[:, 2] > -0.25 * bond] for slab in terminations]
    tops = [layer.get_chemical_formula(empirical=True) for layer in top_layers]
    for number, (slab, top) in enumerate(zip(terminations, tops, strict=True)):
        ending = f"-{top}" if len(tops) > 1 else ""
        if tops.count(top) > 1:
            ending += f"-{tops[: number + 1].count(top)}"
        names = {"source": bulk.name, "index": number, "id": f"{bulk.name}({indices}){ending}"}
        by_extent = {
            extent: Structure.from_atoms(_with_room(slab, extent, spacing * bond), **names)
            for extent in set(extents)
        }
        yield [by_extent[extent] for extent in extents]


def _with_room(slab: Atoms, extent: float, spacing: float) -> Atoms:
    """For a molecule of that extent, at that distance from its images; both in Å."""
    width = max(0.98 * spacing, extent + _CLEARANCE)
    repeats = np.ceil(width / slab.cell.lengths()[:2]).astype(int)
    slab = slab * (*repeats, 1)
    slab.center(vacuum=(_VACUUM + extent) / 2, axis=2)
    slab.wrap()
    slab.constraints = [FixAtoms(mask=slab.positions[:, 2] < slab.cell[2, 2] / 2 - _SAME_PLANE)]
    return slab


def _extent(molecule: Molecule) -> float:
    """The largest distance between two of its atoms."""
    return np.linalg.norm(molecule.positions[:, None] - molecule.positions, axis=2).max()


def _basis(bulk: Bulk, miller: Miller) -> tuple[np.ndarray, np.ndarray]:
    """The facet's outward normal, and three lattice vectors.

    These are the two shortest in the facet, and one that leads to the next such plane.
    """
    normal = np.array(miller) @ bulk.conventional.cell.reciprocal()
    vectors = bulk.primitive.cell.array.copy()
    # How many planes each vector crosses, in sixths, since centred cells give thirds and halves.
    planes = np.round(6 * vectors @ normal).astype(int)
    while np.count_nonzero(planes) > 1:  # Euclid's algorithm
        smaller, larger = np.abs(planes).argsort()[1:]
        times = planes[larger] // planes[smaller]
        planes[larger] -= times * planes[smaller]
        vectors[larger] -= times * vectors[smaller]
    first, second, across = vectors[np.abs(planes).argsort()]
    first, second, _ = minkowski_reduce([first, second, normal], [True, True, False])[0]
    second *= np.sign(np.cross(first, second) @ normal)
    across *= np.sign(across @ normal)
    return normal / np.linalg.norm(normal), np.array([first, second, across])


def _terminations(bulk: Bulk, miller: Miller, thickness: float) -> list[Atoms]:
    """Each has its top at z = 0, the smallest cell, and the bulk's composition."""
    normal, vectors = _basis(bulk, miller)
    ahead = vectors[0] / np.linalg.norm(vectors[0])
    turn = np.stack([ahead, np.cross(normal, ahead), normal], axis=1)
    layer = Atoms(
        bulk.primitive.numbers,
        bulk.primitive.positions @ turn,
        cell=(vectors @ turn).round(12),
        pbc=True,
    )
    layer.wrap()
    period = layer.cell[2, 2]
    periods = math.ceil(thickness / period)
    stack = layer * (1, 1, periods + 3)
    stack.cell[2] = 0, 0, 1e3
    heights = stack.positions[:, 2]
    planes = np.sort(heights)[::-1]
    planes = planes[np.concatenate([[True], -np.diff(planes) > _SAME_PLANE])]
    tops = planes[planes > planes[0] - period + 1e-3] - period  # the planes of one period
    distinct = []
    fingerprints: list[np.ndarray] = []
    for top in tops:
        slab = stack[(heights < top + 1e-3) & (heights > top + 1e-3 - periods * period)]
        slab = Atoms(slab.numbers, slab.positions - (0, 0, top), cell=slab.cell, pbc=True)
        fingerprint = _fingerprint(slab)
        if not any(np.allclose(fingerprint, other, rtol=1e-3) for other in fingerprints):
            distinct.append(slab[slab.positions[:, 2].argsort(kind="stable")])
            fingerprints.append(fingerprint)
    return distinct


def _fingerprint(slab: Atoms) -> np.ndarray:
    """Sums over atoms and pairs that fade with depth.

    No turn, mirror or shift along the surface changes them.
    """
    structure = Structure.from_atoms(slab)
    edges = find_neighbors(structure, 6.0)
    by_depth = np.exp(slab.positions[:, 2] / 3)
    by_length = (1 - edge_lengths(structure, edges) / 6.0) ** 2
    sums = []
    for k in (1, 2, 3):  # three ways to tell the elements apart
        weights = by_depth * (1.5 + np.sin(k * slab.numbers))
        sums += [weights.sum(), weights[edges.receivers] * weights[edges.senders] @ by_length]
    return np.array(sums)
