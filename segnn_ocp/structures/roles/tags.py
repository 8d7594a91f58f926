"""Whether a file's tags can be OC20's: 0 subsurface, 1 surface, 2 adsorbate.

ASE's builders number layers instead.
"""

import numpy as np

from ..neighbors import wrap_offsets
from ..structure import ADSORBATE, SUBSURFACE, SURFACE, Structure
from .chemistry import IS_NONMETAL
from .slab import Slab

# The elements of OC20's adsorbates, and a little more than their most atoms.
_OF_OC20 = {1, 6, 7, 8}
_LARGEST_OF_OC20 = 16


def tagged_adsorbate(structure: Structure) -> tuple[np.ndarray, Slab] | None:
    """The atoms of tag 2 and the slab under them, if they can be an adsorbate."""
    tags = structure.tags
    numbers = structure.numbers
    adsorbate = tags == ADSORBATE
    if tags.min() < 0 or tags.max() != ADSORBATE or adsorbate.all():
        return None
    # OC20's adsorbates are small and of these elements, and its slabs may be of the same.
    size = np.count_nonzero(adsorbate)
    above = set(numbers[adsorbate].tolist())
    is_like_oc20s = size <= _LARGEST_OF_OC20 and above <= _OF_OC20
    if is_like_oc20s and _is_fixed_as_in_oc20(structure):
        return adsorbate, Slab(structure, ~adsorbate)

    surface = set(numbers[tags == SURFACE].tolist())
    below = set(numbers[tags == SUBSURFACE].tolist())
    is_foreign = any(IS_NONMETAL[z] for z in above - surface - below)
    lies_on_more = is_like_oc20s and np.count_nonzero(tags == SUBSURFACE) >= size
    fills_a_layer = bool(surface) and size >= 0.75 * np.count_nonzero(tags == SURFACE)
    if fills_a_layer and not (is_foreign or lies_on_more):
        return None
    slab = Slab(structure, ~adsorbate)
    if slab.axis is None:
        has_untagged_molecule = any(IS_NONMETAL[z] for z in below - surface)
        if has_untagged_molecule or IS_NONMETAL[numbers].all():
            return None
        return adsorbate, slab
    for face in slab.faces_under(adsorbate):
        outermost = face.atoms[face.depths.argmin()]
        # A molecule that was put on later, or that has a tag of its own, is of an element that the
        # slab lacks.
        inner = numbers[face.atoms[face.depths > face.depths.max() / 2]]
        is_apart = tags[outermost] == SUBSURFACE or (bool(below) and surface.isdisjoint(below))
        if IS_NONMETAL[numbers[outermost]] and numbers[outermost] not in inner and is_apart:
            return None
    return adsorbate, slab


def _is_fixed_as_in_oc20(structure: Structure) -> bool:
    """It has all three roles, and exactly its subsurface atoms are fixed."""
    tags = structure.tags
    has_all_roles = SURFACE in tags and SUBSURFACE in tags
    return has_all_roles and bool((structure.fixed == (tags == SUBSURFACE)).all())


def carries_adsorbate(
    structure: Structure, surface: np.ndarray, adsorbate: np.ndarray, slab: Slab
) -> bool:
    """Whether `surface` holds the atoms that the adsorbate lies on."""
    if slab.axis is not None:
        return all(
            surface[face.atoms[face.depths < 0.5]].all() for face in slab.faces_under(adsorbate)
        )
    substrate = structure.positions[~adsorbate]
    squares = [
        (wrap_offsets(structure, substrate - atom) ** 2).sum(1)
        for atom in structure.positions[adsorbate][:50]
    ]
    nearest = np.min(squares, axis=0).argmin()
    return bool(surface[~adsorbate][nearest])
