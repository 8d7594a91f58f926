"""Supports whose non-metal atoms look like an adsorbate: frameworks, films and terminations."""

from typing import NamedTuple

import numpy as np

from ..structure import Structure
from .chemistry import IS_NONMETAL, Contacts, Fragments
from .slab import Slab

_CARBON = 6
_FULL_LAYER = 0.7  # ions for each metal atom of a close-packed layer


class Framework(NamedTuple):
    guests: np.ndarray  # [atoms], bonded to nothing of it
    ligands: np.ndarray  # [atoms], in a group that hangs on one metal atom


def as_framework(structure: Structure, contacts: Contacts, groups: Fragments) -> Framework | None:
    """For a porous solid, such as a MOF or a zeolite.

    Its metal atoms have few bonds to each other.
    """
    numbers = structure.numbers
    metal = ~IS_NONMETAL[structure.numbers]
    if metal.any() and np.median(contacts.bonds_to(metal)[metal]) > 3:
        return None
    whole = contacts.fragments(np.ones_like(metal)).endless
    has_no_face = structure.pbc.all() and Slab(structure, whole).axis is None
    if not whole.any() or (groups.endless.any() and not has_no_face):
        return None
    to_metal = contacts.bonded & ~metal[contacts.i] & metal[contacts.j]
    bonds = np.column_stack([groups.label[contacts.i], contacts.j, contacts.shifts])[to_metal]
    held_groups = np.unique(bonds, axis=0)[:, 0]
    heavy_groups = groups.label[~metal & (numbers > 1)]
    # For each atom's group: the metal atoms that hold it, and its atoms other than hydrogen.
    held_by = np.bincount(held_groups, minlength=len(numbers))[groups.label] * ~metal
    heavy = np.bincount(heavy_groups, minlength=len(numbers))[groups.label]
    linkers = (held_by > 1) & (heavy > 1) & whole & (numbers == _CARBON)
    if not (has_no_face or linkers.sum() >= 2 * metal.sum()):
        # on a slab of a sulfide, such carbon is a molecule's
        return None
    return Framework(guests=~whole, ligands=whole & (held_by == 1) & ~groups.endless)


def lone_ions(numbers: np.ndarray, contacts: Contacts) -> np.ndarray:
    """Non-metal atoms other than hydrogen that are bonded to no other such atom."""
    heavy = IS_NONMETAL[numbers] & (numbers > 1)
    return heavy & (contacts.bonds_to(heavy) == 0)


def could_be_a_layer(slab: Slab, count: int) -> bool:
    """Whether so many atoms would about cover one face."""
    if slab.axis is None:
        return False
    close_packed_area = count * 0.866 * slab.diameter**2
    return close_packed_area >= _FULL_LAYER * slab.area


def has_film(slab: Slab, numbers: np.ndarray, atoms: np.ndarray) -> bool:
    """Whether these atoms lie on metals that the inside of the slab lacks."""
    for face in slab.faces_under(atoms):
        outer = numbers[face.atoms[face.depths < 0.8]]
        inner = numbers[face.atoms[face.depths > face.depths.max() / 2]]
        if face.depths.max() > 1.5 and not np.isin(outer, inner).any():
            return True
    return False


def terminations(
    slab: Slab, numbers: np.ndarray, ions: np.ndarray, is_compound: bool
) -> np.ndarray:
    """Those of the exposed `ions` that form a full layer on a compound or a film.

    Examples are the oxygen of an MXene, and that of FeO on platinum.
    """
    layers = np.zeros_like(ions)
    if slab.axis is None or not ions.any():
        return layers
    nearest_face = np.argmin([above for _, above in slab.clearances(ions)], axis=0)
    for face, element in set(zip(nearest_face.tolist(), numbers[ions].tolist(), strict=True)):
        layer = np.zeros_like(ions)
        layer[np.flatnonzero(ions)[(nearest_face == face) & (numbers[ions] == element)]] = True
        if could_be_a_layer(slab, layer.sum()) and (is_compound or has_film(slab, numbers, layer)):
            layers |= layer
    return layers
