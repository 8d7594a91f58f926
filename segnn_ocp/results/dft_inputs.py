"""The best candidates and their bare slabs, as files from which DFT jobs can start."""

import logging
import re
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

from ..catalysis import Candidate, Ranking
from ..errors import some
from ..storage.atomic import atomic_path
from ..storage.outputs import Outputs
from ..structures.structure import Structure
from ..trust.flags import words_of
from .relaxed import format_of, write_structures

log = logging.getLogger(__name__)
_POSCARS = r"(bare_)?\d{3,}_.*\.vasp"


def as_atoms(ranking: Ranking, candidate: Candidate) -> Atoms:
    atoms = _with_constraints(candidate.structure)
    atoms.info |= {
        "molecule": ranking.molecule.name,
        "site": candidate.sites[0].kind,
        "predicted_energy": candidate.energy,
    }
    if candidate.flags:
        atoms.info["flags"] = candidate.flags
    return atoms


def _with_constraints(structure: Structure) -> Atoms:
    atoms = structure.to_atoms()
    atoms.constraints = list(structure.constraints) or atoms.constraints
    atoms.info = {"slab": structure.id}
    return atoms


def file_name(number: int, *names: str) -> str:
    """The number keeps apart slabs of one name."""
    name = re.sub(r"[^\w.+-]+", "_", "_".join([f"{number:03d}", *names]))
    return name.encode()[:120].decode(errors="ignore")  # a disk's limit is in bytes


def write_best(path: Path, frames: list[Atoms]) -> None:
    """One file of them all, or a POSCAR each if the path has no suffix."""
    if path.suffix:
        write_structures(path, frames)
    else:
        _write_poscars(path, _by_name(frames))


def _by_name(frames: list[Atoms]) -> dict[str, Atoms]:
    by_name = {}
    for number, atoms in enumerate(frames):
        name = file_name(number, *(atoms.info[key] for key in ("slab", "molecule", "site")))
        if "flags" in atoms.info:  # a POSCAR has no other place for them
            name += f"_FLAGGED_{'+'.join(words_of(atoms.info['flags']))}"
        by_name[name] = atoms
    return by_name


def _write_poscars(folder: Path, by_name: dict[str, Atoms]) -> None:
    for name, atoms in by_name.items():
        with atomic_path(folder / f"{name}.vasp") as scratch:
            # ASE's own sorting would shuffle an element's atoms, and differently for the bare slab.
            by_element = np.argsort(atoms.get_chemical_symbols(), kind="stable")
            ase.io.write(scratch, atoms[by_element], format="vasp")


def claim_structures(outputs: Outputs, path: Path | None) -> None:
    if path and path.suffix:
        format_of(path)
        outputs.claim(path)
        outputs.claim_side_file(_file_of_bare_slabs(path), is_ours=path.exists())
    elif path:
        outputs.claim_folder(path, _POSCARS)


def _file_of_bare_slabs(path: Path) -> Path:
    """They get their own, so that a model can predict all frames of the other."""
    return path.with_stem(f"{path.stem}_bare")


class DftInputs:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._frames: list[Atoms] = []
        self._bare: dict[int, Atoms] = {}  # by the number of the first frame on it
        self._last_slabs: list[Structure] = []

    def add(self, ranking: Ranking, candidates: list[Candidate]) -> None:
        slab = ranking.surface.slab
        same_surface = [other for other in self._last_slabs if _names(other) == _names(slab)]
        if not any(_has_same_atoms(other, slab) for other in same_surface):
            self._bare[len(self._frames)] = _with_constraints(slab)
            self._last_slabs = [*same_surface, slab]
        self._frames += [as_atoms(ranking, candidate) for candidate in candidates]

    def write(self) -> None:
        if not self._frames:
            return
        places = [self.path]
        if self.path.suffix:
            places.append(_file_of_bare_slabs(self.path))
            write_structures(places[0], self._frames)
            write_structures(places[1], list(self._bare.values()))
        else:
            by_name = _by_name(self._frames)
            for number, atoms in self._bare.items():
                by_name[f"bare_{file_name(number, atoms.info['slab']).rstrip('_')}"] = atoms
            _write_poscars(self.path, by_name)
        counts = len(self._frames), len(self._bare)
        log.info("Structures: %d, and %d bare slab(s), for %s", *counts, some(places))


def _names(slab: Structure) -> tuple[str, int, str]:
    return slab.source, slab.index, slab.id


def _has_same_atoms(first: Structure, second: Structure) -> bool:
    """Each molecule may have its surface in a cell of its own."""
    arrays = [
        (s.numbers.tobytes(), s.positions.tobytes(), s.cell.tobytes()) for s in (first, second)
    ]
    return arrays[0] == arrays[1]
