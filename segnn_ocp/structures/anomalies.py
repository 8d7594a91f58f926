"""Whether an adsorbate has left the surface or broken apart in a relaxation."""

from dataclasses import replace

import numpy as np
from ase.data import covalent_radii

from ..errors import UserError
from .neighbors import edge_lengths, find_neighbors, wrap_offsets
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
    """The flags `desorbed` and `dissociated`, where they apply. `adsorbate` is its atoms' mask."""
    bonds_before = _bonds(start, BOND_STRETCH)
    bonds_after = _bonds(end, _BOUND)
    molecule_of = Contacts(start).fragments(adsorbate).label
    held = {molecule_of[i] for i, j in bonds_after if adsorbate[i] and not adsorbate[j]}
    flags = []
    if set(molecule_of[adsorbate]) - held:
        flags.append("desorbed")
    if any(adsorbate[i] and adsorbate[j] for i, j in bonds_before - bonds_after):
        flags.append("dissociated")
    return flags


def _bonds(structure: Structure, stretch: float) -> set[tuple[int, int]]:
    radii = stretch * covalent_radii[structure.numbers]
    edges = find_neighbors(structure, 2 * radii.max())
    is_bond = edge_lengths(structure, edges) < radii[edges.receivers] + radii[edges.senders]
    first = edges.receivers[is_bond].tolist()
    second = edges.senders[is_bond].tolist()
    return set(zip(first, second, strict=True))


def faults_of_relaxation(structure: Structure) -> list[str]:
    """Why a relaxed energy may not be that of this adsorbate on this surface.

    The structure has its roles.
    """
    adsorbate = structure.tags == ADSORBATE
    if structure.relaxed_positions is None or not adsorbate.any() or adsorbate.all():
        return []
    end = replace(structure, positions=structure.relaxed_positions, perturbed=True)
    faults = anomalies(structure, end, adsorbate)
    was_inside = Contacts(structure).enclosed_by(~adsorbate)
    is_inside = Contacts(end).enclosed_by(~adsorbate)
    if (adsorbate & is_inside & ~was_inside).any():
        faults.append("subsurface")
    moves = wrap_offsets(structure, end.positions - structure.positions)[~adsorbate]
    if np.linalg.norm(moves - np.median(moves, axis=0), axis=1).max() > _REBUILT:
        faults.append("reconstructed")
    return faults
