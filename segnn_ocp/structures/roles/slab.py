"""Where a slab's faces are, however it is turned or wrapped."""

from typing import NamedTuple

import numpy as np

from ..neighbors import search_box
from ..structure import Structure
from .chemistry import atom_diameter

VACUUM = 5.0  # Å; no solid has a wider gap between its layers
SURFACE_DEPTH = 1.25  # atom diameters: two close-packed layers
_TOUCHING = 2.8  # Å


class Face(NamedTuple):
    atoms: np.ndarray  # the indices of the substrate atoms behind it
    depths: np.ndarray  # theirs, in Å below the outermost one


class Slab:
    """A substrate that is endless in two directions.

    A cell may hold several, one above the other.
    """

    def __init__(self, structure: Structure, substrate: np.ndarray) -> None:
        """`axis` stays None for a bulk, a wire or a cluster."""
        self.axis: int | None = None
        self.pbc = structure.pbc
        self.indices = substrate.nonzero()[0]
        if np.count_nonzero(self.pbc) < 2 or not len(self.indices):
            return
        inverse = np.linalg.inv(search_box(structure))
        self.periods = (inverse * inverse).sum(0) ** -0.5
        # Along the normals of the cell's three faces, in Å.
        self.coordinates = structure.positions @ (inverse * self.periods)
        widths, ends = self.widest_gaps(self.indices)
        open_axes = [axis for axis in range(3) if not self.pbc[axis] or widths[axis] > VACUUM]
        if len(open_axes) != 1:
            return
        self.axis = axis = open_axes[0]
        self.period = self.periods[axis] if self.pbc[axis] else None
        self.area = 1 / abs(np.linalg.det(inverse)) / self.periods[axis]
        self.diameter = atom_diameter(structure.numbers[self.indices])
        self.heights = self.coordinates[:, axis]
        if self.period:
            self.heights = (self.heights - ends[axis] + 1e-3) % self.period
        self.sheets = [self.indices]
        heights = self.heights[self.indices]
        ordered = np.sort(heights)
        if len(cuts := ordered[1:][ordered[1:] - ordered[:-1] > VACUUM]):
            numbers = np.searchsorted(cuts, heights, side="right")
            self.sheets = [self.indices[numbers == number] for number in range(len(cuts) + 1)]

    def widest_gaps(self, atoms: np.ndarray) -> tuple[list[float], np.ndarray]:
        """Along each axis, taken as periodic: the widest empty span between these atoms, and where
        it ends.
        """
        ordered = np.sort(self.coordinates[atoms] % self.periods, axis=0)
        gaps = ordered - np.concatenate([ordered[-1:] - self.periods, ordered[:-1]])
        widest = gaps.argmax(0), (0, 1, 2)
        return gaps[widest].tolist(), ordered[widest]

    def clearances(self, atoms: np.ndarray) -> list[tuple[Face, np.ndarray]]:
        """Every face, with these atoms' heights above it: negative inside the slab, infinite behind
        it.
        """
        found = []
        for sheet in self.sheets:
            own = self.heights[sheet]
            others = self.heights[atoms]
            low = own.min()
            high = own.max()
            for depths, above in ((high - own, others - high), (own - low, low - others)):
                from_middle = above + (high - low) / 2
                if self.period:
                    from_middle %= self.period
                found.append(
                    (
                        Face(sheet, depths),
                        np.where(from_middle < 0, np.inf, from_middle - (high - low) / 2),
                    )
                )
        return found

    def faces_under(self, adsorbate: np.ndarray) -> list[Face]:
        distances = [(face, above.min()) for face, above in self.clearances(adsorbate)]
        limit = max(min(distance for _, distance in distances) + 0.5, _TOUCHING)
        return [face for face, distance in distances if distance < limit]

    def surface(self, face: Face) -> np.ndarray:
        """The top layers. They are counted from where the slab is closed, not from the tip of an
        adatom.
        """
        few = min(int(self.area / (3.1 * self.diameter**2)), len(face.depths) - 1)
        return face.atoms[
            face.depths < np.partition(face.depths, few)[few] + SURFACE_DEPTH * self.diameter
        ]

    def protruding(self, face: Face) -> np.ndarray:
        """The outermost atoms, if they are too few for a layer."""
        outermost = face.atoms[face.depths < 0.3 * self.diameter]
        return outermost if len(outermost) * 2.3 * self.diameter**2 < self.area else outermost[:0]
