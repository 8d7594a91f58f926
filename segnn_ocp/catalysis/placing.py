"""A molecule on a site, at its starting height and clear of all other atoms."""

from dataclasses import replace

import numpy as np
from ase.data import covalent_radii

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
    radii = covalent_radii[molecule.numbers]
    element = int(molecule.numbers[pose.binding_atom])
    slab_radii = covalent_radii[surface.slab.numbers]

    def above(site: Site) -> float:
        if pose.second_atom is not None:
            # it is then lifted until both bonds have their usual length
            return height or _LIFT
        usual = covalent_radii[element] + sum(slab_radii[atom] for atom in site.atoms) / len(
            site.atoms
        )
        return height or start_height(heights, element, len(site.atoms), site.radius, usual)

    centres, normals, headings = (
        np.array(column)
        for column in zip(*((s.centre, s.normal, s.heading) for s in sites), strict=True)
    )
    frames = np.stack([headings, np.cross(normals, headings), normals], axis=1)
    positions = (centres + np.array(list(map(above, sites)))[:, None] * normals)[
        :, None
    ] + pose.positions @ frames
    factors = np.full((len(radii), 1), _OTHER_ATOMS)
    factors[pose.binding_atoms] = (
        _BINDING_ATOM if height or pose.second_atom is None else _EACH_OF_TWO
    )
    while True:
        distances, near = surface.tree.query(surface.wrapped(positions @ surface.frame.T), 4)
        crowded = (distances < factors * (radii[:, None] + slab_radii[surface.owners[near]])).any(
            (1, 2)
        )
        if not crowded.any():
            _check_room(surface, molecule, positions @ surface.frame.T)
            return positions
        positions[crowded] += _LIFT * normals[crowded, None]


def _check_room(surface: Surface, molecule: Molecule, local: np.ndarray) -> None:
    if surface.room_above(local) < VACUUM / 2:
        raise surface.slab.error(
            f"its {surface.vacuum:.1f} Å of vacuum leave no room for {molecule.name}; add more."
        )
    if isinstance(surface, Particle):
        return
    shifts = np.pad(np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) @ surface.lattice, ((0, 0), (0, 1)))
    gaps = np.linalg.norm(local[:, :, None, None] - local[:, None, :, None] + shifts, axis=4).min(
        (0, 3)
    )
    radii = covalent_radii[molecule.numbers]
    if (gaps < 1.25 * (radii[:, None] + radii)).any():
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
