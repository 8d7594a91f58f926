"""Molecules by name, their binding atoms, and their poses above a site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.formula import Formula

from ...errors import UserError, nearest
from ..roles.chemistry import BOND_STRETCH

_VALENCES = {1: 1, 5: 3, 6: 4, 7: 3, 8: 2, 14: 4, 15: 3, 16: 2}
# Common intermediates that ASE's collection lacks, with typical bond lengths and angles.
_MORE = {
    "OOH": [(0, 0, 0), (0, 0, 1.33), (0.94, 0, 1.58)],
    "COOH": [(0, 0, 0), (-1.02, 0, 0.64), (1.13, 0, 0.72), (1.87, 0, 0.08)],
    "CH2": [(0, 0, 0), (-0.89, 0, 0.63), (0.89, 0, 0.63)],
}


class Molecule(NamedTuple):
    name: str
    numbers: np.ndarray
    positions: np.ndarray


class Pose(NamedTuple):
    """A molecule with its binding atom at the origin, for a surface whose normal is z."""

    binding_atom: int
    tilt: float  # degrees from upright
    turn: float  # degrees about the normal
    positions: np.ndarray


def molecule_named(name: str) -> Molecule:
    """An element, or a name or formula from ASE's G2 collection."""
    from ase.collections import g2

    if name in atomic_numbers and name != "X":
        return Molecule(name, np.array([atomic_numbers[name]]), np.zeros((1, 3)))
    if name in _MORE:
        return Molecule(name, Atoms(name).numbers, np.array(_MORE[name], dtype=float))
    found = [name] if name in g2.names else [other for other in g2.names if _is_formula_of(name, g2[other])]
    if len(found) != 1:
        hint = f"it may be {' or '.join(found)}." if found else nearest(name, [*g2.names, *_MORE])
        raise UserError(f"no molecule or file is called {name!r}; {hint[:200]}")
    return Molecule(name, g2[found[0]].numbers, g2[found[0]].positions)


def _is_formula_of(name: str, atoms: Atoms) -> bool:
    try:
        # Beyond three atoms the spelling may mean another isomer, as COH2 does beside H2CO.
        return len(atoms) <= 3 and name != "COH" and Formula(name).count() == atoms.symbols.formula.count()
    except ValueError:
        return False


def binding_atoms(molecule: Molecule, asked: Sequence[str | int]) -> list[int]:
    """Each index, and for each element its least saturated atom. By default the least saturated of all."""
    numbers, positions = molecule.numbers, molecule.positions
    reach = BOND_STRETCH * covalent_radii[numbers]
    bonds = (np.linalg.norm(positions[:, None] - positions, axis=2) < reach[:, None] + reach).sum(1) - 1
    free = np.array([_VALENCES.get(z, 1) for z in numbers.tolist()]) - bonds
    order = np.lexsort((numbers == 1, ~np.isin(numbers, (7, 8, 15, 16)), -free)).tolist()  # then lone pairs
    chosen = []
    for name in map(str, asked):
        fitting = [atom for atom in order if name in (str(atom), chemical_symbols[numbers[atom]])]
        chosen += fitting[:1]
    if asked and not chosen:
        raise UserError(
            f"{molecule.name} has no atom {' or '.join(map(str, asked))}; give an element or an index from 0."
        )
    return list(dict.fromkeys(chosen)) or order[:1]


def poses(
    molecule: Molecule, binding: Sequence[str | int] = (), turns: int = 1, tilts: Sequence[float] = (0,)
) -> list[Pose]:
    """Upright means that the rest of the molecule points away from the surface. Poses that coincide come once."""
    found: list[Pose] = []
    for atom in binding_atoms(molecule, binding):
        upright = _upright(molecule.positions - molecule.positions[atom])
        for tilt in tilts:
            for turn in np.arange(turns) * 360 / turns:
                positions = upright @ _rotation(tilt, 2, 0).T @ _rotation(turn, 0, 1).T
                if not any(_coincide(positions, other.positions, molecule.numbers) for other in found):
                    found.append(Pose(atom, tilt, float(turn), positions))
    return found


def _upright(offsets: np.ndarray) -> np.ndarray:
    flat = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    up = offsets.sum(0) if np.linalg.norm(offsets.sum(0)) > 0.3 else flat  # CO2 on its carbon lies down
    up = up / np.linalg.norm(up)
    sideways = offsets - np.outer(offsets @ up, up)
    widest = sideways[np.round(np.linalg.norm(sideways, axis=1), 3).argmax()]
    ahead = widest if np.linalg.norm(widest) > 1e-3 else np.cross(up, np.eye(3)[np.abs(up).argmin()])
    ahead = ahead / np.linalg.norm(ahead)
    return offsets @ np.stack([ahead, np.cross(up, ahead), up]).T


def _rotation(degrees: float, start: int, towards: int) -> np.ndarray:
    matrix, cos, sin = np.eye(3), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix[[start, start, towards, towards], [start, towards, start, towards]] = cos, -sin, sin, cos
    return matrix


def _coincide(first: np.ndarray, second: np.ndarray, numbers: np.ndarray) -> bool:
    near = np.linalg.norm(first[:, None] - second, axis=2) < 0.05
    return bool((near & (numbers[:, None] == numbers)).any(1).all())
