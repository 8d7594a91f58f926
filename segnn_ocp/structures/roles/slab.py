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

    Attributes:
        axis: the cell's vector that leads through the vacuum. It is None for a bulk, a wire or a
            cluster, which have none of the attributes below.
        period: the distance to the next image along the normal, in Å; None if there is none.
        area: of the cell's face, in Å².
        diameter: of a typical atom of the substrate, in Å.
        heights: of all the structure's atoms along the normal, in Å.
        sheets: the substrate's atoms, in a group for each slab. A cell may hold several.
    """

    def __init__(self, structure: Structure, substrate: np.ndarray) -> None:
        """`substrate` is the mask of its atoms."""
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
        (axis,) = open_axes
        self.axis = axis
        self.period = self.periods[axis] if self.pbc[axis] else None
        self.area = 1 / abs(np.linalg.det(inverse)) / self.periods[axis]
        self.diameter = atom_diameter(structure.numbers[self.indices])
        self.heights = self.coordinates[:, axis]
        if self.period:
            self.heights = (self.heights - ends[axis] + 1e-3) % self.period
        self.sheets = self._sheets()

    def _sheets(self) -> list[np.ndarray]:
        heights = self.heights[self.indices]
        ordered = np.sort(heights)
        bottoms = ordered[1:][ordered[1:] - ordered[:-1] > VACUUM]  # of all but the lowest
        if not len(bottoms):
            return [self.indices]
        numbers = np.searchsorted(bottoms, heights, side="right")
        return [self.indices[numbers == number] for number in range(len(bottoms) + 1)]

    def widest_gaps(self, atoms: np.ndarray) -> tuple[list[float], np.ndarray]:
        """Along each axis, taken as periodic: the widest span without these atoms, and its end."""
        ordered = np.sort(self.coordinates[atoms] % self.periods, axis=0)
        gaps = ordered - np.concatenate([ordered[-1:] - self.periods, ordered[:-1]])
        widest = gaps.argmax(0), (0, 1, 2)
        return gaps[widest].tolist(), ordered[widest]

    def clearances(self, atoms: np.ndarray) -> list[tuple[Face, np.ndarray]]:
        """Every face, with these atoms' heights above it.

        A height is negative inside the slab, and infinite behind its middle.
        """
        faces = []
        heights = self.heights[atoms]
        for sheet in self.sheets:
            of_sheet = self.heights[sheet]
            low = of_sheet.min()
            high = of_sheet.max()
            half = (high - low) / 2
            faces.append((Face(sheet, high - of_sheet), self._above(heights - high, half)))
            faces.append((Face(sheet, of_sheet - low), self._above(low - heights, half)))
        return faces

    def _above(self, heights: np.ndarray, half_thickness: float) -> np.ndarray:
        from_middle = heights + half_thickness
        if self.period:
            from_middle %= self.period
        return np.where(from_middle < 0, np.inf, from_middle - half_thickness)

    def faces_under(self, adsorbate: np.ndarray) -> list[Face]:
        distances = [(face, above.min()) for face, above in self.clearances(adsorbate)]
        limit = max(min(distance for _, distance in distances) + 0.5, _TOUCHING)
        return [face for face, distance in distances if distance < limit]

    def surface(self, face: Face) -> np.ndarray:
        """The top layers, counted from where the slab is closed and not from an adatom's tip."""
        few = min(int(self.area / (3.1 * self.diameter**2)), len(face.depths) - 1)
        closed_at = np.partition(face.depths, few)[few]
        return face.atoms[face.depths < closed_at + SURFACE_DEPTH * self.diameter]

    def protruding(self, face: Face) -> np.ndarray:
        """The outermost atoms, if they are too few for a layer."""
        outermost = face.atoms[face.depths < 0.3 * self.diameter]
        return outermost if len(outermost) * 2.3 * self.diameter**2 < self.area else outermost[:0]
