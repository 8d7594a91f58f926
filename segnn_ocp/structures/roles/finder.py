"""Finding the adsorbate from geometry and chemistry.

Where two readings are possible, the user is asked.
"""

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from ..structure import Structure
from .chemistry import BOND_STRETCH, IS_NONMETAL
from .compounds import could_be_a_layer, has_film
from .questions import AmbiguousAdsorbateError, NoAdsorbateError, no_adsorbate
from .selection import Selection
from .slab import Slab
from .survey import Survey

__all__ = [
    "AmbiguousAdsorbateError",
    "NoAdsorbateError",
    "find_adsorbate",
    "is_plain_addition",
    "no_adsorbate",
    "select_adsorbate",
]

_LONGEST_BOND = 2.8  # Å, between non-metals


def find_adsorbate(structure: Structure) -> tuple[np.ndarray, Slab | None]:
    """The adsorbate's mask, and the slab under it if that was worked out on the way."""
    nonmetal = IS_NONMETAL[structure.numbers]
    slab = Slab(structure, ~nonmetal)
    if _lies_on_closed_metal(slab, structure.numbers, nonmetal):
        return nonmetal, slab
    return Survey(structure).adsorbate(), None


def select_adsorbate(structure: Structure, selection: Selection) -> np.ndarray:
    """Elements stand for their atoms outside the lattice: on an oxide, `O` is not every oxygen."""
    named = selection.mask(structure)
    if not named.any() and selection.slabs:
        raise no_adsorbate(structure, "bare slab")
    if not named.any():
        missing = ", ".join(chemical_symbols[z] for z in selection.elements)
        raise no_adsorbate(structure, "bare slab or a molecule", f" with no {missing}")
    if named.all():
        raise no_adsorbate(structure, "lone molecule", " (all its atoms were named as adsorbate)")
    if not selection.elements:
        return named
    if _lies_on_closed_metal(Slab(structure, ~named), structure.numbers, named):
        return named
    survey = Survey(structure)
    try:
        return survey.named(named)
    except AmbiguousAdsorbateError:
        molecule = survey.only_molecule(selection.formula)
        if molecule is None:
            raise
        return molecule


def is_plain_addition(structure: Structure, added: np.ndarray) -> bool:
    """Whether these atoms can only be molecules, and the rest only a clean support."""
    survey = Survey(structure)
    is_lattice = survey.of_lattice_element & (survey.anchors > 1)
    could_be_lattice = survey.frame | survey.buried | is_lattice | survey.dopants
    rest = ~added & ~survey.frame
    if not added.any() or (added & could_be_lattice).any() or (rest & ~is_lattice).any():
        return False
    slab = Slab(structure, ~added)
    if slab.axis is None:
        return False
    return not any(len(slab.protruding(face)) for face in slab.faces_under(added))


def _lies_on_closed_metal(slab: Slab, numbers: np.ndarray, atoms: np.ndarray) -> bool:
    """The usual case, which needs no bonds: separate molecules above one face without adatoms."""
    if slab.axis is None or not atoms.any() or len(slab.sheets) > 1:
        return False
    (face, above), (_, behind) = sorted(slab.clearances(atoms), key=lambda pair: pair[1].min())
    is_on_one_face = above.min() >= 0 and behind.min() >= _LONGEST_BOND
    is_one_layer = face.depths.max() < 1.5
    if not is_on_one_face or is_one_layer or len(slab.protruding(face)):
        return False
    heavy = atoms & (numbers > 1)
    if could_be_a_layer(slab, heavy.sum()) and has_film(slab, numbers, atoms):
        return False
    if np.count_nonzero(heavy) < 2:
        return True
    gaps = slab.widest_gaps(heavy)[0]
    bond = 2 * BOND_STRETCH * covalent_radii[numbers[heavy]].max()
    # With a gap in both directions, they form no endless net.
    return all(gaps[axis] > bond for axis in range(3) if axis != slab.axis)
