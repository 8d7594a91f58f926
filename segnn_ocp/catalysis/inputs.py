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
        name = source.get_chemical_formula()
        found = [Structure.from_atoms(source.copy())]
    elif not isinstance(source, str | os.PathLike):
        raise UserError(f"a molecule is a name, a file or Atoms, not {type(source).__name__}.")
    elif os.path.isfile(source):
        name = system_name(Path(source))
        found = list(read_structures(Path(source)))
    else:
        return molecule_named(str(source))
    if len(found) != 1:
        raise UserError(
            f"{source} holds {len(found)} structures, but a molecule's file must hold one."
        )
    found[0].check()
    return Molecule(name, found[0].numbers, _in_one_piece(found[0]))


def _in_one_piece(molecule: Structure) -> np.ndarray:
    """A periodic box may cut it. Each atom goes to its image nearest to those that are placed."""
    positions = molecule.positions.copy()
    placed = [0]
    rest = list(range(1, len(positions)))
    while rest:
        offsets = wrap_offsets(
            molecule, (positions[rest][:, None] - positions[placed]).reshape(-1, 3)
        )
        nearest = int(np.linalg.norm(offsets, axis=1).argmin())
        atom, anchor = divmod(nearest, len(placed))
        positions[rest[atom]] = positions[placed[anchor]] + offsets[nearest]
        placed.append(rest.pop(atom))
    return positions
