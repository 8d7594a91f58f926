"""A nanoparticle's adsorption sites: the rings of atoms on which a ball of one atom's size can
rest.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree

from ..structures.groups import linked_groups
from ..structures.neighbors import check_geometry, search_box
from ..structures.roles.chemistry import IS_NONMETAL
from ..structures.roles.slab import VACUUM
from ..structures.structure import Structure
from .sites import BRIDGED, KINDS, TAKEN, Site, Surface
from .symmetry import SAME_PLACE

# In distances between nearest neighbours:
_DIAGONAL = 1.55  # the longest side of a triangle that holds the ball; a square's diagonal has 1.41
_LEEWAY = 0.08  # by which the ball may miss an atom of its ring, or press into another
_FEWEST_ATOMS = 4


def _in_one_piece(structure: Structure) -> tuple[np.ndarray, float]:
    """The positions with none across the box's edge, and the least vacuum in Å along the periodic
    directions.
    """
    if not structure.pbc.any():
        return structure.positions, np.inf
    box = search_box(structure)
    fractions = structure.positions @ np.linalg.inv(box)
    widths = structure.cell_heights()
    vacuum = np.inf
    for axis, width in zip(np.flatnonzero(structure.pbc), widths, strict=True):
        ordered = np.sort(fractions[:, axis] % 1)
        gaps = ordered - np.concatenate([ordered[-1:] - 1, ordered[:-1]])
        start = ordered[gaps.argmax()] - gaps.max() / 2
        fractions[:, axis] = start + (fractions[:, axis] - start) % 1
        vacuum = min(vacuum, gaps.max() * width)
    return fractions @ box, float(vacuum)


def is_particle(structure: Structure) -> bool:
    check_geometry(structure)
    return (
        np.count_nonzero(~IS_NONMETAL[structure.numbers]) >= _FEWEST_ATOMS
        and _in_one_piece(structure)[1] > VACUUM
    )


class Particle(Surface):
    """All faces of a cluster. Its own frame is the structure's."""

    def __init__(self, slab: Structure, adsorbed: np.ndarray | None = None) -> None:
        self.slab = slab
        self.local, self.vacuum = _in_one_piece(slab)
        self.points = self.local
        self.owners = np.arange(len(self.local))
        self.tree = KDTree(self.local)
        self.frame = np.eye(3)
        self.cell = np.eye(2)
        self.adsorbed = np.zeros(len(self.local), bool) if adsorbed is None else adsorbed
        self._support = np.flatnonzero(~self.adsorbed)
        self.bond = self._spacing(self._support)
        if len(linked_groups(len(self.local), self.tree.query_pairs(_DIAGONAL * self.bond))) > 1:
            raise slab.error(
                "its atoms are not one particle. If it is a slab, give it its cell and make that "
                "periodic."
            )

    def wrapped(self, local: np.ndarray, lattice: np.ndarray | None = None) -> np.ndarray:
        return local.copy()

    def room_above(self, local: np.ndarray) -> float:
        beyond = np.maximum(local - self.local.max(0), self.local.min(0) - local).max()
        return float(self.vacuum - max(beyond, 0))

    def sites(self) -> list[Site]:
        """Every free site."""
        outwards: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(3))
        sites = []
        for ring, ball in self._rings():
            normal = ball - self.points[list(ring)].mean(0)
            normal /= np.linalg.norm(normal)
            sites.append(self._site(ring, normal, self.bond))
            sides = (
                pair for pair in combinations(ring, 2) if self._length(*pair) < BRIDGED * self.bond
            )
            for part in (*sides, *((atom,) for atom in ring)):
                outwards[part] += normal
        if not sites:
            raise self.slab.error("its atoms form no face on which a molecule could sit.")
        for part, normal in outwards.items():
            # The two faces of a flat cluster cancel. Its rim then points away from the centre.
            radial = self.points[list(part)].mean(0) - self.points[self._support].mean(0)
            usable = (
                direction
                for direction in (normal, radial, sites[0].normal)
                if np.linalg.norm(direction) > 0.1
            )
            sites.append(self._site(part, next(usable), self.bond))
        return sorted(
            filter(self._is_free, sites), key=lambda site: (KINDS.index(site.kind), site.atoms)
        )

    def _length(self, first: int, second: int) -> float:
        return float(np.linalg.norm(self.points[first] - self.points[second]))

    def _is_free(self, site: Site) -> bool:
        start = site.centre + TAKEN * site.normal
        return not (np.linalg.norm(self.points[self.adsorbed] - start, axis=1) < TAKEN).any()

    def _rings(self) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Each with the centre of its ball."""
        points = self.points[self._support]
        tree = KDTree(points)
        is_outer = tree.query_ball_point(points, BRIDGED * self.bond, return_length=True) < 12
        later: dict[int, set[int]] = defaultdict(set)
        for first, second in tree.query_pairs(_DIAGONAL * self.bond):
            if is_outer[first] and is_outer[second]:
                later[first].add(second)
        triples = [
            (a, b, c)
            for a in sorted(later)
            for b in sorted(later[a])
            for c in sorted(later[a] & later.get(b, set()))
        ]
        balls = _resting_balls(points[np.array(triples, int).reshape(-1, 3)], self.bond)
        balls = balls[tree.query(balls)[0] > (1 - _LEEWAY) * self.bond]
        found: dict[tuple[int, ...], list[list[np.ndarray]]] = defaultdict(list)
        for ball, ring in zip(
            balls, tree.query_ball_point(balls, (1 + _LEEWAY) * self.bond), strict=True
        ):
            # of a flat cluster, a ring has two
            sides = found[tuple(sorted(self._support[ring].tolist()))]
            same = next(
                (side for side in sides if np.linalg.norm(side[0] - ball) < self.bond / 2), None
            )
            sides.append([ball]) if same is None else same.append(ball)
        for ring, sides in found.items():
            if not any(set(ring) < set(other) for other in found if len(other) > len(ring)):
                yield from ((ring, np.mean(side, axis=0)) for side in sides)

    def equivalent_sites(self, sites: list[Site]) -> list[list[Site]]:
        """Those that a turn or a mirror of the whole particle takes into each other."""
        middle = self.local.mean(0)
        above = np.array([site.centre + site.normal for site in sites]) - middle
        tree = KDTree(above)
        links = []
        for operation in self._symmetries(self.local - middle):
            gaps, images = tree.query(above @ operation)
            links += [
                (site, int(images[site])) for site in np.flatnonzero(gaps < 4 * SAME_PLACE).tolist()
            ]
        return [
            [sites[number] for number in sorted(group)]
            for group in sorted(linked_groups(len(sites), links), key=min)
        ]

    def _symmetries(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Two atoms that are not in line with the centre fix a matrix, apart from a mirror."""
        radii = np.linalg.norm(points, axis=1)
        numbers = self.slab.numbers
        tree = KDTree(points)
        first = int(radii.argmax())
        second = int(np.linalg.norm(np.cross(points, points[first]), axis=1).argmax())
        alike = (
            np.flatnonzero((numbers == numbers[a]) & (abs(radii - radii[a]) < SAME_PLACE))
            for a in (first, second)
        )
        for one, other in product(*alike):
            if abs(self._length(one, other) - self._length(first, second)) < 2 * SAME_PLACE:
                for mirror in (1, -1):
                    operation = _frame(points[first], points[second], 1).T @ _frame(
                        points[one], points[other], mirror
                    )
                    gaps, images = tree.query(points @ operation)
                    if gaps.max() < 2 * SAME_PLACE and (numbers[images] == numbers).all():
                        yield operation


def _frame(first: np.ndarray, second: np.ndarray, mirror: int) -> np.ndarray:
    across = np.cross(first, second)
    rows = np.stack([first, np.cross(across, first), mirror * across])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _resting_balls(triangles: np.ndarray, radius: float) -> np.ndarray:
    """The points on both sides of `[triangles, 3, 3]` that are that far from all three corners."""
    u = triangles[:, 1] - triangles[:, 0]
    v = triangles[:, 2] - triangles[:, 0]
    normals = np.cross(u, v)
    areas = np.maximum((normals**2).sum(1, keepdims=True), 1e-9)
    to_centre = np.cross(
        (u**2).sum(1, keepdims=True) * v - (v**2).sum(1, keepdims=True) * u, normals
    ) / (2 * areas)
    heights = radius**2 - (to_centre**2).sum(1, keepdims=True)
    holds = ((heights > (0.3 * radius) ** 2) & (areas > 1))[:, 0]
    centres = (triangles[:, 0] + to_centre)[holds]
    lifts = normals[holds] * np.sqrt(heights[holds] / areas[holds])
    return np.concatenate([centres + lifts, centres - lifts])
