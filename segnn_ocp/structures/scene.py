"""What a chemist would note about a structure at a glance: its molecules, how they sit, and how
open the surface is.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from ase.formula import Formula

from .anomalies import known_adsorbate
from .neighbors import Neighbors, edge_lengths, find_neighbors
from .roles.chemistry import BOND_STRETCH, atom_diameter
from .structure import Structure

TOUCHING = 4.5  # Å; a physisorbed molecule lies nearer
OVERLAP = 0.6  # of the sum of the covalent radii
# distances between the surface's atoms; molecules that are further apart hardly interact
DILUTE = 2.8
# a neighbour counts fully, and not at all, at these times the mean of the nearest six
_FIRST_SHELL = 1.15, 1.35


@dataclass
class Scene:
    """Without an adsorbate, or where the geometry leaves it open, only `overlaps` says anything."""

    overlaps: bool = False
    # of the groups of bonded atoms in the adsorbate
    formulas: list[str] = field(default_factory=list)
    # each adsorbate atom's place in `formulas`
    labels: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # of each molecule's atom nearest to the support
    binding_elements: list[str] = field(default_factory=list)
    support_elements: set[int] = field(default_factory=set)
    any_detached: bool = False
    # the lowest of the support's atoms near the adsorbate: 9 on fcc(111)
    coordination: float | None = None
    # between the nearest two molecules or images, up to `DILUTE` and in its unit
    spacing: float | None = None


def linked_groups(count: int, links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The groups of 0 to count - 1 that these links connect."""
    groups = {number: [number] for number in range(count)}
    for first, *others in links:
        for other in others:
            if groups[other] is not groups[first]:
                merged = groups[first] + groups[other]
                groups.update(dict.fromkeys(merged, merged))
    return [group for number, group in groups.items() if group[0] == number]


def scene_of(structure: Structure) -> Scene:
    """It refuses atoms that lie on top of each other, wherever they are."""
    structure.check()
    edges = find_neighbors(structure, max(TOUCHING, 1.25 * atom_diameter(structure.numbers)))
    i, j = edges[:2]
    lengths = edge_lengths(structure, edges)
    radii = covalent_radii[structure.numbers]
    stretches = lengths / (radii[i] + radii[j])
    scene = Scene(overlaps=bool((stretches < OVERLAP).any()))
    is_adsorbate = known_adsorbate(structure)
    if is_adsorbate is None or not is_adsorbate.any():
        return scene
    atoms = np.flatnonzero(is_adsorbate)
    places = is_adsorbate.cumsum() - 1
    touches = is_adsorbate[i] & (lengths < TOUCHING)
    within = np.flatnonzero(touches & is_adsorbate[j])
    across = np.flatnonzero(touches & ~is_adsorbate[j])

    def groups(pairs: np.ndarray) -> list[np.ndarray]:
        links = zip(places[i[pairs]].tolist(), places[j[pairs]].tolist(), strict=True)
        return [atoms[group] for group in linked_groups(len(atoms), links)]

    closeness = np.full(len(is_adsorbate), np.inf)
    np.minimum.at(closeness, i[across], stretches[across])
    scene.labels = np.zeros(len(atoms), int)
    binding_atoms = []
    for number, molecule in enumerate(groups(within[stretches[within] < BOND_STRETCH])):
        scene.labels[places[molecule]] = number
        scene.formulas.append(
            Formula.from_list([chemical_symbols[z] for z in structure.numbers[molecule]]).format(
                "hill"
            )
        )
        binding_atoms.append(molecule[closeness[molecule].argmin()])
    scene.binding_elements = [chemical_symbols[z] for z in structure.numbers[binding_atoms]]
    scene.support_elements = set(structure.numbers[~is_adsorbate].tolist())
    # A molecule may lie on other molecules.
    scene.any_detached = any(np.isinf(closeness[heap]).all() for heap in groups(within))
    if len(across):
        scene.coordination, bond = _lowest_coordination(
            np.unique(j[across]), edges, lengths, ~is_adsorbate
        )
        anchors = replace(
            structure,
            numbers=structure.numbers[binding_atoms],
            positions=structure.positions[binding_atoms],
        )
        gaps = edge_lengths(anchors, find_neighbors(anchors, DILUTE * bond))
        scene.spacing = float(gaps.min() / bond) if len(gaps) else DILUTE
    return scene


def _lowest_coordination(
    atoms: np.ndarray, edges: Neighbors, lengths: np.ndarray, is_support: np.ndarray
) -> tuple[float, float]:
    """Among these atoms of the support, and their typical distance to a neighbour in Å."""
    starts = np.searchsorted(edges.receivers, atoms)
    ends = np.searchsorted(edges.receivers, atoms + 1)
    table = np.minimum(starts[:, None] + np.arange(max((ends - starts).max(), 6)), len(lengths) - 1)
    is_neighbour = (np.arange(table.shape[1]) < (ends - starts)[:, None]) & is_support[
        edges.senders[table]
    ]
    distances = np.sort(np.where(is_neighbour, lengths[table], np.inf), axis=1)
    bonds = np.minimum(distances[:, :6], TOUCHING).mean(1)
    full, none = _FIRST_SHELL
    counts = ((none - distances / bonds[:, None]) / (none - full)).clip(0, 1).sum(1)
    return float(counts.min()), float(bonds.mean())
