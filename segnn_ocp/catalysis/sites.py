"""A slab's adsorption sites, from a triangulation of the atoms that can be seen from above."""

from collections import defaultdict
from itertools import combinations, product
from typing import Literal, NamedTuple, get_args

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import minkowski_reduce
from scipy.spatial import Delaunay, KDTree

from ..structures.groups import linked_groups
from ..structures.neighbors import check_geometry, search_box
from ..structures.roles.slab import Slab
from ..structures.structure import Structure

Kind = Literal["top", "bridge", "fcc", "hcp", "hollow"]
KINDS = get_args(Kind)
# In distances between nearest neighbours:
# sideways from a higher atom. fcc(100)'s second layer has 0.71, the foot of a (211) step 0.82.
_COVERED = 0.76
BRIDGED = 1.25  # bcc(110)'s long bridge has 1.15, a square's diagonal 1.41
_REGULAR = 1.12  # the longest side of a close-packed triangle, over its shortest
# an atom below a ring of others: bcc(100)'s second layer, the Mo of MoS2
_PIT_DEPTH = 0.53
_PIT_RADIUS = 0.85
TAKEN = 1.6  # Å sideways from an adsorbed atom, within which a site is not free
_MARGIN = 8.0  # Å of repeated slab round the cell


class Site(NamedTuple):
    kind: Kind
    atoms: tuple[int, ...]  # of the slab
    centre: np.ndarray  # of those atoms
    radius: float  # from the centre to them
    normal: np.ndarray  # of the surface here, which tilts at a step
    heading: np.ndarray  # towards a neighbour; turns of a molecule count from here


class Surface:
    """One face of a slab. Its own frame has z along the outward normal; all that it hands out is in
    the slab's.
    """

    def __init__(
        self,
        slab: Structure,
        face: Literal["top", "bottom"] | None = None,
        adsorbed: np.ndarray | None = None,
    ) -> None:
        """`top` is where the cell's vector through the vacuum points. By default that, unless only
        it is fixed.

        `adsorbed` marks the atoms of molecules that the slab already carries.
        """
        check_geometry(slab)
        self.slab = slab
        layout = Slab(slab, np.ones(len(slab.numbers), bool))
        if layout.axis is None or len(layout.sheets) > 1:
            raise slab.error(
                "it is no single slab, which is periodic in two directions with 5 Å of vacuum in "
                "the third, and no particle of four or more metal atoms with vacuum all round."
            )
        box = search_box(slab)
        lattice = np.delete(box, layout.axis, axis=0)
        normal = np.linalg.inv(box)[:, layout.axis] * layout.periods[layout.axis]
        whole = slab.positions + np.outer(
            layout.heights - slab.positions @ normal, box[layout.axis]
        ) / (box[layout.axis] @ normal)
        highest = layout.heights.argmax()
        # a slab that the cell cuts in two is joined
        whole += slab.positions[highest] - whole[highest]
        self.thickness = float(np.ptp(layout.heights))
        self.vacuum = layout.period - self.thickness if layout.period else np.inf
        normal *= -1 if normal @ slab.cell[layout.axis] < 0 else 1
        heights = whole @ normal
        if face == "bottom" or (
            face is None and slab.fixed[heights.argmax()] and not slab.fixed[heights.argmin()]
        ):
            normal = -normal
        self.normal = normal
        first = lattice[0] / np.linalg.norm(lattice[0])
        self.frame = np.stack([first, np.cross(normal, first), normal])
        self.cell = (lattice @ self.frame.T)[:, :2]
        self.lattice = minkowski_reduce(
            np.vstack([lattice @ self.frame.T, [0, 0, 1]]), [True, True, False]
        )[0][:2, :2]
        self.local = self.wrapped(whole @ self.frame.T)
        spacings = 1 / np.linalg.norm(np.linalg.inv(self.lattice), axis=0)
        cells = np.array(
            list(product(*(range(-n, n + 1) for n in np.ceil(_MARGIN / spacings).astype(int))))
        )
        cells = cells[np.abs(cells).sum(1).argsort(kind="stable")]  # the cell itself comes first
        self.points = (
            self.local + np.pad(cells @ self.lattice, ((0, 0), (0, 1)))[:, None]
        ).reshape(-1, 3)
        self.owners = np.tile(np.arange(len(self.local)), len(cells))
        self.tree = KDTree(self.points)
        self.adsorbed = np.zeros(len(self.local), bool) if adsorbed is None else adsorbed
        self._support = np.flatnonzero(~self.adsorbed[self.owners])
        self.bond = self._spacing(self._support)

    def wrapped(self, local: np.ndarray, lattice: np.ndarray | None = None) -> np.ndarray:
        lattice = self.lattice if lattice is None else lattice
        moved = local.copy()
        moved[..., :2] -= np.floor(local[..., :2] @ np.linalg.inv(lattice) + 1e-6) @ lattice
        return moved

    def room_above(self, local: np.ndarray) -> float:
        """The vacuum in Å that is left beyond these positions."""
        return float(self.vacuum - (local[..., 2].max() - self.local[:, 2].max()))

    def neighbours(self, site: Site) -> str:
        return " ".join(f"{chemical_symbols[self.slab.numbers[atom]]}{atom}" for atom in site.atoms)

    def _spacing(self, points: np.ndarray) -> float:
        """The typical distance between nearest neighbours among these `points`."""
        own = self.points[points[points < len(self.local)]]
        return float(np.median(KDTree(self.points[points]).query(own, 2)[0][:, 1]))

    def _exposed(self) -> np.ndarray:
        """Indices into `points`, of the support's atoms that can be seen from above."""
        support = self.points[self._support]
        is_exposed = ~self.adsorbed
        around = KDTree(support[:, :2]).query_ball_point(self.local[:, :2], _PIT_RADIUS * self.bond)
        for atom in np.flatnonzero(is_exposed):
            offsets = (support[around[atom]] - self.local[atom]) / self.bond
            sideways = offsets[:, :2]
            heights = offsets[:, 2]
            is_covered = (heights[np.hypot(*sideways.T) <= _COVERED] >= 0.25).any()
            rim = sideways[heights > _PIT_DEPTH]
            is_exposed[atom] = not (is_covered or (len(rim) > 2 and np.hypot(*rim.mean(0)) < 0.2))
        return np.flatnonzero(is_exposed[self.owners])

    def sites(self) -> list[Site]:
        """Every free site of one cell, and the top of each molecule that is there already."""
        sites = self._support_sites()
        taken = self.points[self.adsorbed[self.owners]]
        if not len(taken):
            return sites
        offsets = (
            taken - self.wrapped(np.array([site.centre for site in sites]) @ self.frame.T)[:, None]
        )
        is_taken = (
            (np.linalg.norm(offsets[..., :2], axis=2) < TAKEN) & (np.abs(offsets[..., 2] - 1.5) < 2)
        ).any(1)
        tips = []
        for atom in np.flatnonzero(self.adsorbed).tolist():
            beside = np.linalg.norm(self.points[:, :2] - self.local[atom, :2], axis=1) < TAKEN
            if self.points[beside, 2].max() < self.local[atom, 2] + 0.1:
                tips.append(self._site((atom,), np.array([0.0, 0, 1]), self.bond))
        return tips + [site for site, blocked in zip(sites, is_taken, strict=True) if not blocked]

    def _support_sites(self) -> list[Site]:
        exposed = self._exposed()
        spacing = self._spacing(exposed)
        spacing = spacing if spacing > 1.1 * self.bond else self.bond
        fractions = self.points[exposed, :2] @ np.linalg.inv(self.lattice)
        reach = 2.5 * spacing * np.linalg.norm(np.linalg.inv(self.lattice), axis=0)
        exposed = exposed[(np.abs(fractions - 0.5) < 0.5 + reach).all(1)]
        triangles = np.sort(exposed[Delaunay(self.points[exposed, :2]).simplices], axis=1)
        corners = self.points[triangles]
        areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas *= np.sign(areas[:, 2:])
        sides = np.linalg.norm(corners[:, [0, 0, 1]] - corners[:, [1, 2, 2]], axis=2)
        # the triangles at each atom and bridge
        touching: dict[tuple[int, ...], list[int]] = defaultdict(list)
        # those at each side too long for a bridge
        across: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for number, (triangle, short) in enumerate(
            zip(triangles.tolist(), sides < BRIDGED * spacing, strict=True)
        ):
            for pair, is_bridge in zip(combinations(triangle, 2), short, strict=True):
                (touching if is_bridge else across)[pair].append(number)
            for corner in triangle:
                touching[(corner,)].append(number)
        for group in linked_groups(len(triangles), list(across.values())):
            if len(ring := tuple(np.unique(triangles[group]).tolist())) <= 6:
                touching[ring] = group
        # The first of a site's atoms decides which cell it belongs to.
        own = [ring for ring in touching if self._leader(ring) < len(self.local)]
        sites = [self._site(ring, areas[touching[ring]].sum(0), spacing) for ring in own]
        return sorted(sites, key=lambda site: (KINDS.index(site.kind), site.atoms))

    def _leader(self, ring: tuple[int, ...]) -> int:
        count = len(self.local)
        return min(
            ring,
            key=lambda point: (point % count, self.points[point, 0] + 0.37 * self.points[point, 1]),
        )

    def _site(self, ring: tuple[int, ...], area: np.ndarray, spacing: float) -> Site:
        corners = self.points[list(ring)]
        centre = corners.sum(0) / len(ring)
        normal = area / np.sqrt(area @ area)
        kind: Kind = "top" if len(ring) == 1 else "bridge" if len(ring) == 2 else "hollow"
        if len(ring) == 3:
            sides = np.linalg.norm(corners - corners[[1, 2, 0]], axis=1)
            if sides.max() < _REGULAR * sides.min():
                # of an atom that is bonded to all three
                depth = max(self.bond**2 - spacing**2 / 3, 0) ** 0.5
                kind = (
                    "hcp"
                    if self.tree.query(centre - depth * normal)[0] < 0.3 * self.bond
                    else "fcc"
                )
        offsets = corners - centre
        radius = float(np.sqrt((offsets**2).sum() / len(ring)))
        heading = (
            offsets[(offsets @ [1, 0.01, 10]).argmax()]
            if radius
            else np.eye(3)[int(abs(normal[0]) > 0.95)]
        )
        heading = heading - (heading @ normal) * normal
        vectors = (
            np.stack(
                [self.wrapped(centre, self.cell), normal, heading / np.sqrt(heading @ heading)]
            )
            @ self.frame
        )
        return Site(
            kind, tuple(sorted(self.owners[list(ring)].tolist())), vectors[0], radius, *vectors[1:]
        )
