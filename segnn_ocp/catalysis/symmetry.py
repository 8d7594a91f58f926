"""Which sites a symmetry of the whole slab takes into each other."""

from collections import defaultdict
from itertools import product

import numpy as np

from .sites import Site, Surface

SAME_PLACE = 0.03  # Å, between an atom and its image
_NEIGHBOURS = 24


def equivalent_sites(surface: Surface, sites: list[Site]) -> list[list[Site]]:
    """The sites in classes, in the order in which they come."""
    centres = surface.wrapped(np.array([site.centre for site in sites]) @ surface.frame.T)
    distances, near = surface.tree.query(centres, _NEIGHBOURS)
    # Weighted sums over the neighbours tell most sites apart at once.
    numbers = surface.slab.numbers[surface.owners[near]]
    weights = np.maximum(distances[:, -1:] - distances, 0)
    fingerprints = np.stack([(np.sin(k * numbers) * weights).sum(1) for k in (1, 2, 3)], axis=1)

    def are_equivalent(first: int, second: int) -> bool:
        if np.abs(fingerprints[first] - fingerprints[second]).max() >= _NEIGHBOURS * SAME_PLACE:
            return False
        return _is_symmetry(surface, centres[[first, second]], near[[first, second]])

    classes: dict[int, list[Site]] = {}  # by the number of their first site
    firsts_by_look: dict[tuple, list[int]] = defaultdict(list)
    for number, site in enumerate(sites):
        elements = tuple(sorted(surface.slab.numbers[list(site.atoms)].tolist()))
        firsts = firsts_by_look[site.kind, elements]
        first = next((other for other in firsts if are_equivalent(other, number)), None)
        if first is None:
            firsts.append(number)
            classes[number] = [site]
        else:
            classes[first].append(site)
    return list(classes.values())


def _is_symmetry(surface: Surface, centres: np.ndarray, near: np.ndarray) -> bool:
    """Whether the slab stays the same under a shift from one centre to the other, and some turn.

    The turn is about the normal, and may be a mirror. `near` has each centre's nearest `points`.
    Places in the plane are complex numbers here, so a turn is a product and a mirror is `conj`.
    """
    start, end = centres
    if abs(start[2] - end[2]) > SAME_PLACE:
        return False
    numbers = surface.slab.numbers[surface.owners]
    around_start, around_end = (surface.points[near, :2] - centres[:, None, :2]) @ [1, 1j]
    # The turn must take one chosen neighbour of the start to a like neighbour of the end.
    chosen = int(np.abs(around_start[:8]).argmax())
    pointer = around_start[chosen]
    is_as_far = np.abs(np.abs(around_end) - abs(pointer)) < SAME_PLACE
    targets = around_end[is_as_far & (numbers[near[1]] == numbers[near[0, chosen]])]

    # Each atom, and its images one cell further in both directions, with the pointer along x.
    shifts = np.vstack([[0, 0], surface.lattice])[:, None]
    offsets = (surface.local[:, :2] + shifts - start[:2]).reshape(-1, 2)
    places = offsets @ [1, 1j] * abs(pointer) / pointer
    heights = np.tile(surface.local[:, 2], 3)
    elements = np.tile(surface.slab.numbers, 3)
    for target, unturned in product(targets, (places, places.conj())):
        turned = unturned * target / abs(target)
        images = np.stack([turned.real + end[0], turned.imag + end[1], heights], axis=1)
        gaps, nearest = surface.tree.query(surface.wrapped(images), distance_upper_bound=SAME_PLACE)
        if np.isfinite(gaps).all() and (numbers[nearest] == elements).all():
            return True
    return False
