"""Whether a file's tags can be OC20's: 0 subsurface, 1 surface, 2 adsorbate.

ASE's builders number layers instead.
"""

import numpy as np

from ..neighbors import wrap_offsets
from ..structure import ADSORBATE, SUBSURFACE, SURFACE, Structure
from .chemistry import IS_NONMETAL
from .slab import Slab

# its adsorbates' elements, and a little more than their most atoms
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
    is_like_oc20s = (
        np.count_nonzero(adsorbate) <= _LARGEST_OF_OC20
        and set(numbers[adsorbate].tolist()) <= _OF_OC20
    )
    if (
        is_like_oc20s
        and SURFACE in tags
        and SUBSURFACE in tags
        and (structure.fixed == (tags == SUBSURFACE)).all()
    ):
        return adsorbate, Slab(structure, ~adsorbate)
    below, surface, above = (
        set(numbers[tags == role].tolist()) for role in (SUBSURFACE, SURFACE, ADSORBATE)
    )
    foreign = any(IS_NONMETAL[z] for z in above - surface - below)
    lies_on_more = is_like_oc20s and np.count_nonzero(tags == SUBSURFACE) >= np.count_nonzero(
        adsorbate
    )
    if (
        not (foreign or lies_on_more)
        and adsorbate.sum() >= 0.75 * np.count_nonzero(tags == SURFACE) > 0
    ):
        return None  # a whole layer of the slab
    slab = Slab(structure, ~adsorbate)
    if slab.axis is None:
        added = any(IS_NONMETAL[z] for z in below - surface)
        return None if added or IS_NONMETAL[numbers].all() else (adsorbate, slab)
    for face in slab.faces_under(adsorbate):
        outermost = face.atoms[face.depths.argmin()]
        # A molecule that was put on later, or that has a tag of its own, is of an element that the
        # slab lacks.
        inner = numbers[face.atoms[face.depths > face.depths.max() / 2]]
        lone = tags[outermost] == SUBSURFACE or (not surface & below and bool(below))
        if IS_NONMETAL[numbers[outermost]] and numbers[outermost] not in inner and lone:
            return None
    return adsorbate, slab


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
    return bool(surface[~adsorbate][np.min(squares, axis=0).argmin()])
