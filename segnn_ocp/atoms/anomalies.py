"""Whether an adsorbate has left the surface or broken apart in a relaxation."""

from contextlib import suppress

import numpy as np
from ase.data import covalent_radii

from ..errors import UserError
from .neighbors import find_neighbors
from .roles import Selection, with_roles
from .roles.chemistry import BOND_STRETCH, Contacts
from .structure import ADSORBATE, Structure

_BOUND = 1.5  # times the sum of the covalent radii, as OC20 judges both faults


def adsorbate_of(start: Structure, selection: Selection | None = None) -> np.ndarray | None:
    """Its mask. Without a selection, None where there is none or the geometry leaves it open."""
    with suppress(*() if selection else (UserError,)):
        return with_roles(start, "geometry", selection).tags == ADSORBATE
    return None


def anomalies(start: Structure, end: Structure, adsorbate: np.ndarray) -> list[str]:
    before, after = _bonds(start, BOND_STRETCH), _bonds(end, _BOUND)
    broken = any(adsorbate[i] and adsorbate[j] for i, j in before - after)
    molecules = Contacts(start).fragments(adsorbate).label
    held = {molecules[i] for i, j in after if adsorbate[i] and not adsorbate[j]}
    return [*["desorbed"] * bool(set(molecules[adsorbate]) - held), *["dissociated"] * broken]


def _bonds(structure: Structure, stretch: float) -> set[tuple[int, int]]:
    radii = stretch * covalent_radii[structure.numbers]
    i, j, shifts, _ = find_neighbors(structure, 2 * radii.max())
    lengths = np.linalg.norm(structure.positions[j] - structure.positions[i] + shifts @ structure.cell, axis=1)
    near = lengths < radii[i] + radii[j]
    return set(zip(i[near].tolist(), j[near].tolist(), strict=True))
