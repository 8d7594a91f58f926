"""Whether an adsorbate has left the surface or broken apart in a relaxation."""

from dataclasses import replace

import numpy as np
from ase.data import covalent_radii

from ..errors import UserError
from .neighbors import find_neighbors, wrap_offsets
from .roles import Selection, with_roles
from .roles.chemistry import BOND_STRETCH, Contacts
from .structure import ADSORBATE, Structure

_BOUND = 1.5  # times the sum of the covalent radii, as OC20 judges both faults
# Å that an atom of the surface has moved, which is about half the way to another site
_REBUILT = 1.2


def adsorbate_of(start: Structure, selection: Selection | None = None) -> np.ndarray | None:
    """Its mask. Without a selection, None where there is none or the geometry leaves it open."""
    try:
        return with_roles(start, "geometry", selection).tags == ADSORBATE
    except UserError:
        if selection:
            raise
        return None


def known_adsorbate(structure: Structure) -> np.ndarray | None:
    """As `adsorbate_of`, but roles that the structure already has are kept."""
    return structure.tags == ADSORBATE if structure.roles_from else adsorbate_of(structure)


def anomalies(start: Structure, end: Structure, adsorbate: np.ndarray) -> list[str]:
    before = _bonds(start, BOND_STRETCH)
    after = _bonds(end, _BOUND)
    broken = any(adsorbate[i] and adsorbate[j] for i, j in before - after)
    molecules = Contacts(start).fragments(adsorbate).label
    held = {molecules[i] for i, j in after if adsorbate[i] and not adsorbate[j]}
    faults = {"desorbed": bool(set(molecules[adsorbate]) - held), "dissociated": broken}
    return [name for name, has_happened in faults.items() if has_happened]


def _bonds(structure: Structure, stretch: float) -> set[tuple[int, int]]:
    radii = stretch * covalent_radii[structure.numbers]
    i, j, shifts, _ = find_neighbors(structure, 2 * radii.max())
    lengths = np.linalg.norm(
        structure.positions[j] - structure.positions[i] + shifts @ structure.cell, axis=1
    )
    near = lengths < radii[i] + radii[j]
    return set(zip(i[near].tolist(), j[near].tolist(), strict=True))


def faults_of_relaxation(structure: Structure) -> list[str]:
    """Why a relaxed energy may not be that of this adsorbate on this surface.

    The structure has its roles.
    """
    adsorbate = structure.tags == ADSORBATE
    if structure.relaxed_positions is None or not adsorbate.any() or adsorbate.all():
        return []
    end = replace(structure, positions=structure.relaxed_positions, perturbed=True)
    faults = anomalies(structure, end, adsorbate)
    was_inside, is_inside = (Contacts(state).enclosed_by(~adsorbate) for state in (structure, end))
    if (adsorbate & is_inside & ~was_inside).any():
        faults.append("subsurface")
    moves = wrap_offsets(structure, end.positions - structure.positions)[~adsorbate]
    if np.linalg.norm(moves - np.median(moves, axis=0), axis=1).max() > _REBUILT:
        faults.append("reconstructed")
    return faults
