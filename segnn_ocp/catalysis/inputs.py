"""Slabs and molecules from files, names and `Atoms`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ..data.formats.names import system_name
from ..data.reader import raising, read_structures
from ..data.sources import Source, files_and_structures, records_of
from ..errors import UserError
from ..structures.neighbors import wrap_offsets
from ..structures.structure import Structure
from .adsorbates.molecules import Molecule, molecule_named


def read_slabs(sources: Iterable[Source]) -> Iterator[Structure]:
    for source in files_and_structures(sources):
        yield from raising(records_of(source, frames=True))


def read_molecule(source: Source) -> Molecule:
    if isinstance(source, Atoms):
        return _as_molecule(source.get_chemical_formula(), Structure.from_atoms(source.copy()))
    if not isinstance(source, str | os.PathLike):
        raise UserError(f"a molecule is a name, a file or Atoms, not {type(source).__name__}.")
    if not os.path.isfile(source):
        return molecule_named(str(source))
    structures = list(read_structures(Path(source)))
    if len(structures) != 1:
        raise UserError(
            f"{source} holds {len(structures)} structures, but a molecule's file must hold one."
        )
    return _as_molecule(system_name(Path(source)), structures[0])


def _as_molecule(name: str, structure: Structure) -> Molecule:
    structure.check()
    return Molecule(name, structure.numbers, _in_one_piece(structure))


def _in_one_piece(molecule: Structure) -> np.ndarray:
    """A periodic box may cut it. Each atom goes to its image nearest to those that are placed."""
    positions = molecule.positions.copy()
    placed = [0]
    rest = list(range(1, len(positions)))
    while rest:
        offsets = (positions[rest][:, None] - positions[placed]).reshape(-1, 3)
        offsets = wrap_offsets(molecule, offsets)
        nearest = int(np.linalg.norm(offsets, axis=1).argmin())
        atom, anchor = divmod(nearest, len(placed))
        positions[rest[atom]] = positions[placed[anchor]] + offsets[nearest]
        placed.append(rest.pop(atom))
    return positions
