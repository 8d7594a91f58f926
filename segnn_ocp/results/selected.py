"""The structures that `select` chose, as frames for DFT and as a CSV."""

from collections.abc import Sequence
from typing import NamedTuple

from ase import Atoms

from ..storage.text import csv_text
from ..structures.structure import Structure
from .predictions import NAME_TITLES, names_of, trust_cells


class Judged(NamedTuple):
    structure: Structure
    doubt: float
    flags: str


def frame_of(judged: Judged, title: str) -> Atoms:
    """It has no energy or forces: those of a trajectory are the model's own, and no labels."""
    structure = judged.structure
    atoms = structure.to_constrained_atoms()
    atoms.info = {
        "sid": structure.id,
        "source": structure.source,
        "index": structure.index,
        title: judged.doubt,
        "flags": judged.flags,
    }
    return atoms


def table_of(chosen: Sequence[Judged], title: str) -> str:
    rows = [[*names_of(each.structure), *trust_cells(each.doubt, each.flags)] for each in chosen]
    return csv_text([[*NAME_TITLES, title, "flags"], *rows])
