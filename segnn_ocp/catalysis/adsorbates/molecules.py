"""Molecules by name, their binding atoms, and their poses above a site."""

import logging
import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.formula import Formula
from ase.symbols import Symbols

from ...errors import UserError, nearest
from ...structures.roles.chemistry import BOND_STRETCH
from . import intermediates
from .smiles import from_smiles

log = logging.getLogger(__name__)

_VALENCES = {1: 1, 5: 3, 6: 4, 7: 3, 8: 2, 14: 4, 15: 3, 16: 2}
_SMILES = "smiles:"


class Molecule(NamedTuple):
    name: str
    numbers: np.ndarray
    positions: np.ndarray
    # the one or two atoms through which it binds, if its name says so
    binding: tuple[int, ...] = ()


class Pose(NamedTuple):
    """A molecule with its binding atom at the origin, for a surface whose normal is z.

    If a second atom binds too, the two lie along x with the origin between them.
    """

    binding_atom: int
    tilt: float  # degrees from upright
    turn: float  # degrees about the normal
    positions: np.ndarray
    second_atom: int | None = None

    @property
    def binding_atoms(self) -> list[int]:
        return (
            [self.binding_atom]
            if self.second_atom is None
            else [self.binding_atom, self.second_atom]
        )


def molecule_named(name: str) -> Molecule:
    """An element, an intermediate, a name or formula from ASE's G2 collection, or SMILES."""
    if name.lower().startswith(_SMILES):
        return _of_smiles(name[len(_SMILES) :])
    if molecule := _known(name):
        return molecule
    if "*" in name:
        return _starred(name)
    from ase.collections import g2

    names = list(dict.fromkeys([*intermediates.NAMES, *g2.names]))
    isomers = [other for other in map(_known, names) if other and _is_formula_of(name, other)]
    if len(isomers) == 1 and _has_one_reading(name, isomers[0]):
        return isomers[0]._replace(name=name)
    if isomers:
        readings = " or ".join(isomer.name for isomer in isomers)
        raise UserError(
            f"which molecule is {name!r}? It may be {readings}. For another isomer give SMILES or "
            "a file."
        )
    raise UserError(
        f"no molecule or file is called {name!r}; {nearest(name, names)[:200]} SMILES start with "
        "smiles:"
    )


def _known(name: str) -> Molecule | None:
    from ase.collections import g2

    own = intermediates.OTHER_NAMES.get(name, name)
    if name in atomic_numbers and name != "X":
        return Molecule(name, np.array([atomic_numbers[name]]), np.zeros((1, 3)))
    if own in intermediates.NAMES:
        return Molecule(
            name, *intermediates.intermediate(own), intermediates.THROUGH_TWO_ATOMS.get(own, (0,))
        )
    if name in g2.names:
        atoms = g2[name]
        return Molecule(name, atoms.numbers, atoms.positions)
    return None


def _starred(text: str) -> Molecule:
    """Chemists write *OH for adsorbed hydroxyl, but SMILES leave hydrogens out, so that there *O is
    hydroxyl.
    """
    bare = text.strip("*")
    molecule = _known(bare) if text.count("*") == 1 else None
    if molecule and re.search(r"H|\d", bare):  # which is no valid SMILES
        return molecule
    if molecule:
        raise UserError(
            f"{text!r} may be adsorbed {bare}, or SMILES, which add hydrogens. Write {bare} or "
            f"{_SMILES}{text}."
        )
    return _of_smiles(text)


def _of_smiles(text: str) -> Molecule:
    molecule = Molecule(text, *from_smiles(text))
    through = " and ".join(
        chemical_symbols[z] for z in molecule.numbers[list(_anchors(molecule, ())[0])]
    )
    log.info(
        "The SMILES %s is %s, bound through %s.",
        text,
        Symbols(molecule.numbers).get_chemical_formula(),
        through,
    )
    return molecule


def _is_formula_of(name: str, molecule: Molecule) -> bool:
    try:
        return bool(Formula(name).count() == Symbols(molecule.numbers).formula.count())
    except ValueError:
        return False


def _has_one_reading(name: str, molecule: Molecule) -> bool:
    """OC is CO and OH2 is water, but HNC is not HCN, and beyond three atoms the spelling may mean
    any isomer.
    """
    count = len(molecule.numbers)
    elements = len(set(molecule.numbers.tolist()))
    return count == 2 or (count == 3 and (elements < 3 or name == molecule.name[::-1]))


def binding_atoms(molecule: Molecule, asked: Sequence[str | int]) -> list[int]:
    """Each index, and for each element its least saturated atom.

    By default the least saturated of all.
    """
    chosen = [atom for name in map(str, asked) for atom in _atoms_called(molecule, name)[:1]]
    if asked and not chosen:
        raise UserError(
            f"{molecule.name} has no atom {' or '.join(map(str, asked))}; give an element or an "
            "index from 0."
        )
    return list(dict.fromkeys(chosen)) or _least_saturated_first(molecule)[:1]


def _atoms_called(molecule: Molecule, name: str) -> list[int]:
    order = _least_saturated_first(molecule)
    return [atom for atom in order if name in (str(atom), chemical_symbols[molecule.numbers[atom]])]


def _least_saturated_first(molecule: Molecule) -> list[int]:
    numbers = molecule.numbers
    positions = molecule.positions
    reach = BOND_STRETCH * covalent_radii[numbers]
    bonds = (np.linalg.norm(positions[:, None] - positions, axis=2) < reach[:, None] + reach).sum(
        1
    ) - 1
    free = np.array([_VALENCES.get(z, 1) for z in numbers.tolist()]) - bonds
    # then lone pairs
    return np.lexsort((numbers == 1, ~np.isin(numbers, (7, 8, 15, 16)), -free)).tolist()


def poses(
    molecule: Molecule,
    binding: Sequence[str | int] = (),
    turns: int = 1,
    tilts: Sequence[float] = (0,),
) -> list[Pose]:
    """Upright means that the rest of the molecule points away from the surface.

    Poses that coincide come once.
    """
    found: list[Pose] = []
    for atom, *second in _anchors(molecule, binding):
        offsets = molecule.positions - molecule.positions[[atom, *second]].mean(0)
        if second:
            upright = _standing_on_both(offsets, offsets[second[0]])
        else:
            upright = _upright(
                offsets, _bond_directions(molecule, atom) if molecule.binding else offsets
            )
        count = 2 * turns if second and turns % 2 else turns  # the two may swap places
        for tilt in tilts:
            tilted = upright @ _rotation(tilt, 2, 1 if second else 0).T
            for turn in np.arange(count) * 360 / count:
                positions = tilted @ _rotation(turn, 0, 1).T
                if not any(
                    _coincide(positions, other.positions, molecule.numbers) for other in found
                ):
                    found.append(Pose(atom, tilt, float(turn), positions, *second))
    return found


def _anchors(molecule: Molecule, asked: Sequence[str | int]) -> list[tuple[int, ...]]:
    """Each is one binding atom, or two where they were asked for as in `0+2` or `C+O`."""
    if not asked:
        return [molecule.binding or tuple(binding_atoms(molecule, ()))]
    pairs = [pair for name in map(str, asked) if "+" in name and (pair := _pair(molecule, name))]
    singles = [name for name in asked if "+" not in str(name)]
    if pairs and not any(_atoms_called(molecule, str(name)) for name in singles):
        return pairs
    return [*((atom,) for atom in binding_atoms(molecule, asked)), *pairs]


def _pair(molecule: Molecule, name: str) -> tuple[int, ...] | None:
    first, _, second = name.partition("+")
    pairs = product(_atoms_called(molecule, first), _atoms_called(molecule, second))
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def _standing_on_both(offsets: np.ndarray, along: np.ndarray) -> np.ndarray:
    along = along / np.linalg.norm(along)
    up = offsets.sum(0) - (offsets.sum(0) @ along) * along
    up = up if np.linalg.norm(up) > 0.1 else np.cross(along, np.eye(3)[np.abs(along).argmin()])
    up = up / np.linalg.norm(up)
    return offsets @ np.stack([along, np.cross(up, along), up]).T


def _bond_directions(molecule: Molecule, atom: int) -> np.ndarray:
    offsets = molecule.positions - molecule.positions[atom]
    radii = covalent_radii[molecule.numbers]
    lengths = np.linalg.norm(offsets, axis=1)
    bonded = (lengths > 0) & (lengths < BOND_STRETCH * (radii + radii[atom]))
    return offsets[bonded] / lengths[bonded, None]


def _upright(offsets: np.ndarray, raised: np.ndarray) -> np.ndarray:
    """The sum of the vectors `raised` comes to point along z."""
    flat = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    # CO2 on its carbon lies down
    up = raised.sum(0) if np.linalg.norm(raised.sum(0)) > 0.3 else flat
    up = up / np.linalg.norm(up)
    sideways = offsets - np.outer(offsets @ up, up)
    widest = sideways[np.round(np.linalg.norm(sideways, axis=1), 3).argmax()]
    ahead = (
        widest if np.linalg.norm(widest) > 1e-3 else np.cross(up, np.eye(3)[np.abs(up).argmin()])
    )
    ahead = ahead / np.linalg.norm(ahead)
    return offsets @ np.stack([ahead, np.cross(up, ahead), up]).T


def _rotation(degrees: float, start: int, towards: int) -> np.ndarray:
    matrix = np.eye(3)
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    matrix[[start, start, towards, towards], [start, towards, start, towards]] = cos, -sin, sin, cos
    return matrix


def _coincide(first: np.ndarray, second: np.ndarray, numbers: np.ndarray) -> bool:
    near = np.linalg.norm(first[:, None] - second, axis=2) < 0.05
    return bool((near & (numbers[:, None] == numbers)).any(1).all())
