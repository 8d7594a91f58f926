"""The one structure reader: LMDBs and all that ASE reads, as a stream of `Structure`."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from ase import Atoms

from ..atoms.structure import MAX_ATOMS, Structure
from ..errors import UserError, one_line
from ..storage.text import open_binary, open_text, read_text
from .files import format_by_name, system_name, uncompressed
from .lmdb_file import LmdbFile

_ID_KEYS = ("sid", "id", "name")


def read_structures(path: Path) -> Iterator[Structure]:
    """Every record of a file. Only LMDB records come with a label; the others keep theirs in `info`."""
    if format_by_name(path) == "lmdb":
        yield from LmdbFile(path)
        return
    frames = _checked_frames(path)
    head = list(islice(frames, 2))
    if not head:
        raise UserError(f"{path} is empty or truncated: it holds no structure.")
    for index, atoms in enumerate(chain(head, frames)):
        info = {**getattr(atoms.calc, "results", {}), **atoms.info}
        name = system_name(path) + (f"@{index}" if len(head) > 1 else "")
        identifier = next((str(info[key]) for key in _ID_KEYS if key in info), name)
        relaxed = atoms.arrays.get("pos_relaxed", info.get("pos_relaxed"))
        structure = Structure.from_atoms(atoms, source=str(path), index=index, id=identifier, info=info)
        if relaxed is not None:
            if np.shape(relaxed) != atoms.positions.shape:
                raise structure.error("pos_relaxed must hold three numbers per atom.")
            structure.relaxed_positions = np.asarray(relaxed, dtype=float)
        yield structure


def _checked_frames(path: Path) -> Iterator[Atoms]:
    count = 0
    try:
        if not path.stat().st_size:
            return
        for atoms in _frames(path):
            yield atoms
            count += 1
    except UserError:
        raise
    except Exception as error:  # ASE's parsers fail in any way
        raise UserError(
            f"{path}, record {count}: cannot be read ({type(error).__name__}: {one_line(error)}). "
            "Is the file truncated, or not of the format that its name suggests?"
        ) from error


def _frames(path: Path) -> Iterator[Atoms]:
    kind = format_by_name(path)
    if kind == "extxyz":
        yield from _xyz_frames(path)
        return
    import ase.io  # slow to import, and LMDBs do without it

    with tempfile.TemporaryDirectory() as folder:
        # ASE gets a clean copy under a plain name: it reads meaning into "@" and "postgres" in paths.
        copy = Path(folder, "structures" + uncompressed(path).suffix.lower().replace("@", ""))
        kind = kind or ase.io.formats.filetype(str(path.absolute()))
        if kind in ("traj", "db") or (ase.io.formats.ioformats[kind].isbinary and kind != "cif"):
            with open_binary(path) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        else:
            text = read_text(path).rstrip() + "\n"
            copy.write_text(text, encoding="latin1" if kind == "vasp-xml" else "ascii", errors="replace")
            _copy_constraints(path, kind, copy)
        yield from _database_rows(copy) if kind == "db" else ase.io.iread(copy, ":", kind, parallel=False)


def _copy_constraints(path: Path, kind: str, copy: Path) -> None:
    """An OUTCAR does not say which atoms are fixed; ASE looks for that in the POSCAR beside it."""
    if kind == "vasp-out" and uncompressed(path).name.lower() == "outcar" and path.with_name("POSCAR").is_file():
        copy.with_name("POSCAR").write_text(read_text(path.with_name("POSCAR")), "ascii", "replace")


def _database_rows(path: Path) -> Iterator[Atoms]:
    import ase.db

    for row in ase.db.connect(path, type="db").select():
        atoms = row.toatoms()
        atoms.info.update({**row.data, **row.key_value_pairs})
        yield atoms


def _xyz_frames(path: Path) -> Iterator[Atoms]:
    """Frames are cut here because ASE ends a file silently at its first blank line."""
    from ase.io.extxyz import read_xyz

    with open_text(path) as file:
        for index, header in enumerate(line for line in file if line.strip("\x1a \t\n")):
            count = int(header)
            if count > MAX_ATOMS:
                raise UserError(f"{path}, record {index}: it has {count:,} atoms; the limit is {MAX_ATOMS:,}.")
            lines = list(islice(file, count + 1))
            if len(lines) <= count:
                raise UserError(f"{path}, record {index}: the file is truncated; {count} atoms were announced.")
            yield next(read_xyz(io.StringIO(header + "".join(lines).rstrip("\x1a")), 0))
