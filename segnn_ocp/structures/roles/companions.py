"""The support that a set of structures shares, which may show what is the adsorbate of each."""

from itertools import islice

import numpy as np

from ..structure import Structure
from .finder import is_plain_addition
from .matching import distances

_SAME_PLACE = 0.7  # Å
_SAME_CELL = 0.05  # Å
_MOST_COMPARED = 20
_MOST_ATOMS = 2_000


def beyond_shared_support(structure: Structure) -> np.ndarray | None:
    """What another structure of its set lacks, if exactly one such reading is an adsorbate."""
    if structure.companions is None or len(structure.numbers) > _MOST_ATOMS:
        return None
    alike = (other for other in structure.companions if _has_same_cell(other, structure))
    differences = {_lacking(other, structure).tobytes() for other in islice(alike, _MOST_COMPARED)}
    masks = (np.frombuffer(difference, bool) for difference in differences)
    readings = [mask for mask in masks if is_plain_addition(structure, mask)]
    return readings[0] if len(readings) == 1 else None


def _has_same_cell(other: Structure, structure: Structure) -> bool:
    cell_difference = np.abs(other.cell - structure.cell).max()
    return len(other.numbers) <= _MOST_ATOMS and bool(cell_difference < _SAME_CELL)


def _lacking(other: Structure, structure: Structure) -> np.ndarray:
    """The mask of the structure's atoms for which the other has none of that element nearby."""
    near = distances(structure, structure.positions, other.positions) < _SAME_PLACE
    return ~(near & (structure.numbers[:, None] == other.numbers)).any(1)
