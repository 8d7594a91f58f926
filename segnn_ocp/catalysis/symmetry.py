"""Which sites a symmetry of the whole slab takes into each other."""

from collections import defaultdict

import numpy as np

from .sites import Site, Surface

SAME_PLACE = 0.03  # Å, between an atom and its image
_NEIGHBOURS = 24


def equivalent_sites(surface: Surface, sites: list[Site]) -> list[list[Site]]:
    centres = surface.wrapped(np.array([site.centre for site in sites]) @ surface.frame.T)
    distances, near = surface.tree.query(centres, _NEIGHBOURS)
    # A weighted sum over the neighbours tells most sites apart at once.
    numbers = surface.slab.numbers[surface.owners[near]]
    weights = np.maximum(distances[:, -1:] - distances, 0)
    prints = np.stack([(np.sin(k * numbers) * weights).sum(1) for k in (1, 2, 3)], axis=1)
    classes: dict[int, list[Site]] = {}
    alike: dict[tuple, list[int]] = defaultdict(list)
    for n, site in enumerate(sites):
        firsts = alike[site.kind, tuple(sorted(surface.slab.numbers[list(site.atoms)].tolist()))]
        close = (
            m for m in firsts if np.abs(prints[m] - prints[n]).max() < _NEIGHBOURS * SAME_PLACE
        )
        first = next((m for m in close if _is_symmetry(surface, centres[[m, n]], near[[m, n]])), n)
        classes.setdefault(first, []).append(site)
        if first == n:
            firsts.append(n)
    return list(classes.values())


def _is_symmetry(surface: Surface, centres: np.ndarray, near: np.ndarray) -> bool:
    """Whether some turn or mirror about the normal, with the shift from one centre to the other,
    keeps the slab.
    """
    start, end = centres
    numbers = surface.slab.numbers[surface.owners]
    if abs(start[2] - end[2]) > SAME_PLACE:
        return False
    # in the plane, as complex numbers
    before, after = (surface.points[near, :2] - centres[:, None, :2]) @ [1, 1j]
    pointer = int(np.abs(before[:8]).argmax())
    could_be = np.abs(np.abs(after) - abs(before[pointer])) < SAME_PLACE
    targets = after[could_be & (numbers[near[1]] == numbers[near[0, pointer]])]
    # Each atom, and its images one cell further in both directions.
    shifts = np.vstack([[0, 0], surface.lattice])[:, None]
    atoms = (
        (surface.local[:, :2] + shifts - start[:2]).reshape(-1, 2)
        @ [1, 1j]
        * abs(before[pointer])
        / before[pointer]
    )
    heights = np.tile(surface.local[:, 2], 3)
    elements = np.tile(surface.slab.numbers, 3)
    for turned in (
        side * target / abs(target) for target in targets for side in (atoms, atoms.conj())
    ):
        images = surface.wrapped(
            np.stack([turned.real + end[0], turned.imag + end[1], heights], axis=1)
        )
        gaps, found = surface.tree.query(images, distance_upper_bound=SAME_PLACE)
        if np.isfinite(gaps).all() and (numbers[found] == elements).all():
            return True
    return False
