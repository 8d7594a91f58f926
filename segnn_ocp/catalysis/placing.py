"""A molecule on a site, at its starting height and clear of all other atoms."""

from dataclasses import replace

import numpy as np
from ase.data import covalent_radii

from ..structures.roles.chemistry import BOND_STRETCH
from ..structures.roles.slab import VACUUM
from ..structures.structure import ADSORBATE, Structure
from .adsorbates.heights import Heights, start_height
from .adsorbates.molecules import Molecule, Pose
from .particles import Particle
from .sites import Site, Surface

# The least distance to a slab atom, in sums of covalent radii.
_BINDING_ATOM = 0.75
_OTHER_ATOMS = 1.0
_EACH_OF_TWO = 0.97
_LIFT = 0.1  # Å


def place(
    surface: Surface,
    sites: list[Site],
    molecule: Molecule,
    pose: Pose,
    heights: Heights,
    height: float | None,
) -> np.ndarray:
    """The molecule's positions on each site, `[sites, atoms, 3]`."""
    centres = np.array([site.centre for site in sites])
    normals = np.array([site.normal for site in sites])
    headings = np.array([site.heading for site in sites])
    frames = np.stack([headings, np.cross(normals, headings), normals], axis=1)
    lifts = [height or _usual_height(surface, site, molecule, pose, heights) for site in sites]
    origins = centres + np.array(lifts)[:, None] * normals
    positions = origins[:, None] + pose.positions @ frames

    # It rises until it is clear of the slab.
    radii = covalent_radii[molecule.numbers][:, None]
    slab_radii = covalent_radii[surface.slab.numbers]
    factors = np.full(radii.shape, _OTHER_ATOMS)
    finds_its_height = pose.second_atom is not None and not height
    factors[pose.binding_atoms] = _EACH_OF_TWO if finds_its_height else _BINDING_ATOM
    while True:
        local = positions @ surface.frame.T
        distances, near = surface.tree.query(surface.wrapped(local), 4)
        least_distances = factors * (radii + slab_radii[surface.owners[near]])
        is_crowded = (distances < least_distances).any((1, 2))
        if not is_crowded.any():
            _check_room(surface, molecule, local)
            return positions
        positions[is_crowded] += _LIFT * normals[is_crowded, None]


def _usual_height(
    surface: Surface, site: Site, molecule: Molecule, pose: Pose, heights: Heights
) -> float:
    if pose.second_atom is not None:
        return _LIFT  # it then rises until both bonds have their usual length
    element = int(molecule.numbers[pose.binding_atom])
    site_radii = [covalent_radii[surface.slab.numbers[atom]] for atom in site.atoms]
    usual_bond = covalent_radii[element] + sum(site_radii) / len(site_radii)
    return start_height(heights, element, len(site.atoms), site.radius, usual_bond)


def _check_room(surface: Surface, molecule: Molecule, local: np.ndarray) -> None:
    """`local` is `[sites, atoms, 3]`, in the surface's own frame."""
    if surface.room_above(local) < VACUUM / 2:
        raise surface.slab.error(
            f"its {surface.vacuum:.1f} Å of vacuum leave no room for {molecule.name}; add more."
        )
    if isinstance(surface, Particle):
        return
    nearest_cells = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    shifts = np.pad(nearest_cells @ surface.lattice, ((0, 0), (0, 1)))
    # [sites, atoms, atoms, cells, 3]
    to_images = local[:, :, None, None] - local[:, None, :, None] + shifts
    gaps = np.linalg.norm(to_images, axis=4).min((0, 3))
    radii = covalent_radii[molecule.numbers]
    if (gaps < BOND_STRETCH * (radii[:, None] + radii)).any():
        raise surface.slab.error(
            f"{molecule.name} would touch its own image in this small cell; repeat the slab."
        )


def with_molecule(slab: Structure, molecule: Molecule, positions: np.ndarray) -> Structure:
    count = len(molecule.numbers)
    return replace(
        slab,
        numbers=np.concatenate([slab.numbers, molecule.numbers]),
        positions=np.concatenate([slab.positions, positions]),
        tags=np.repeat([0, ADSORBATE], [len(slab.numbers), count]),
        fixed=np.concatenate([slab.fixed, np.zeros(count, bool)]),
        label=None,
        relaxed_positions=None,
    )
