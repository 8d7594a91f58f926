"""The one structure reader: LMDBs and all that ASE reads, as a stream of `Structure`."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

from ase import Atoms

from ..atoms.structure import Structure
from ..errors import UserError, one_line
from ..storage.text import open_binary, read_text
from . import declared_counts
from .databases import database_rows
from .files import RELAXATION_FORMATS, format_by_name, system_name, uncompressed
from .lmdb_file import LmdbFile
from .records import from_frame
from .vasp.job import read_job
from .vasp.poscar import read_poscar
from .xyz import UNIT_KEY, xyz_frames

Record = Structure | UserError
_Frame: TypeAlias = Atoms | UserError | None


def read_structures(path: Path, frames: bool = False) -> Iterator[Structure]:
    """Every record of a file. Only IS2RE records come with a label; the others keep theirs in `info`."""
    return raising(read_records(path, frames))


def raising(records: Iterable[Record]) -> Iterator[Structure]:
    for record in records:
        if isinstance(record, UserError):
            raise record
        yield record


def read_records(path: Path, frames: bool = False) -> Iterator[Record]:
    """A bad record comes as its error. Only damage that hides where the next record starts ends the file."""
    try:
        if format_by_name(path) == "lmdb":
            yield from _lmdb_records(LmdbFile(path, frames))
        else:
            yield from as_records(path, _checked_frames(path))
    except UserError as error:
        yield error


def _lmdb_records(records: LmdbFile) -> Iterator[Record]:
    for index in range(len(records)):
        try:
            yield records[index]
        except UserError as error:
            yield error


def as_records(path: Path, frames: Iterator[_Frame]) -> Iterator[Record]:
    head = list(islice(frames, 2))
    if not head:
        raise UserError(f"{path} is empty or truncated: it holds no structure.")
    for index, atoms in enumerate(chain(head, frames)):
        try:
            if isinstance(atoms, UserError):
                raise atoms
            if atoms is not None:
                yield from_frame(atoms, str(path), index, system_name(path) + (f"@{index}" if len(head) > 1 else ""))
        except UserError as error:
            yield error


@contextmanager
def parsing(path: Path, done: list | None = None) -> Iterator[None]:
    """ASE's parsers fail in any way. `done` has an entry for each record that was read."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{path}, record {len(done or ())}: cannot be read ({type(error).__name__}: {one_line(error)}). "
            "Is the file truncated, or not of the format that its name suggests?"
        ) from error


def _checked_frames(path: Path) -> Iterator[_Frame]:
    done: list[None] = []
    with parsing(path, done):
        for atoms in _frames(path) if path.stat().st_size else ():
            yield atoms
            done.append(None)


def _frames(path: Path) -> Iterable[_Frame]:
    kind = format_by_name(path)
    if kind == "extxyz":
        return xyz_frames(path)
    import ase.io  # slow to import, and LMDBs do without it

    kind = kind or ase.io.formats.filetype(str(path.absolute()))
    if kind == "vasp":
        return [read_poscar(path)]
    return in_electronvolts(read_job(path).frames) if kind in RELAXATION_FORMATS else _through_ase(path, kind)


def in_electronvolts(frames: list[Atoms]) -> Iterator[Atoms]:
    for atoms in frames:
        atoms.info[UNIT_KEY] = "eV"
        yield atoms


def _through_ase(path: Path, kind: str) -> Iterator[_Frame]:
    import ase.io

    with tempfile.TemporaryDirectory() as folder:
        # ASE gets a clean copy under a plain name: it reads meaning into "@" and "postgres" in paths.
        copy = Path(folder, "structures" + uncompressed(path).suffix.lower().replace("@", ""))
        if kind in ("traj", "db") or (ase.io.formats.ioformats[kind].isbinary and kind != "cif"):
            with open_binary(path) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        else:
            text = read_text(path).rstrip() + "\n"
            declared_counts.check_text(text, kind, str(path))
            copy.write_text(text, encoding="ascii", errors="replace")
        if kind == "traj":
            declared_counts.check_trajectory(copy, str(path))
        yield from database_rows(copy, path) if kind == "db" else ase.io.iread(copy, ":", kind, parallel=False)
