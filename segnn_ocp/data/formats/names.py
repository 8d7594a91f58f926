"""What a file's name says: its format, its system, and the other files of its job."""

import re
from pathlib import Path

from ...storage.text import COMPRESSIONS

_SUFFIXES = {
    ".lmdb": "lmdb",
    ".aselmdb": "lmdb",
    ".mdb": "lmdb",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".traj": "traj",
    ".db": "db",
    ".cif": "cif",
    ".vasp": "vasp",
}
_VASP_WORDS = {"poscar": "vasp", "contcar": "vasp", "outcar": "vasp-out", "vasprun": "vasp-xml"}
_NOT_STRUCTURES = {".csv", ".tsv", ".png", ".log", ".py", ".sh", ".md", ".yml", ".xlsx"}
_JOB_FILE = re.compile(r"poscar|contcar|outcar|vasprun(\.xml)?", re.IGNORECASE)

# A VASP run folder holds one system four times over; these say which file stands for it.
INITIAL_FIRST = ("poscar", "vasprun.xml", "outcar", "contcar")
RELAXATION_FIRST = ("vasprun.xml", "outcar", "poscar", "contcar")


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def format_by_suffix(path: Path) -> str | None:
    path = uncompressed(path)
    return None if path.name == "lock.mdb" else _SUFFIXES.get(path.suffix.lower())


def format_by_name(path: Path) -> str | None:
    path = uncompressed(path)
    if format_by_suffix(path) or path.suffix.lower() in _NOT_STRUCTURES:
        return format_by_suffix(path)
    words = re.findall("|".join(_VASP_WORDS), path.name.lower())
    return _VASP_WORDS[words[-1]] if words else None


def system_name(path: Path) -> str:
    """`ag-1` for ag-1.contcar.gz, and for ag-1/POSCAR."""
    path = uncompressed(path)
    if path.name.lower() in (*INITIAL_FIRST, "data.mdb", "type.raw"):
        return path.absolute().parent.name
    return path.name if path.stem.lower() in _VASP_WORDS else path.stem


def sibling(path: Path, word: str) -> Path | None:
    """The same job's file of another kind, unless it is empty: CONTCAR.gz for OUTCAR, a.poscar for
    a.outcar.
    """
    name = uncompressed(path).name
    spellings = [_JOB_FILE.sub(spelt, name) for spelt in (word.upper(), word, word.capitalize())]
    others = (
        path.with_name(stem + suffix)
        for suffix in ("", *COMPRESSIONS)
        for stem in spellings
        if stem != name
    )
    return next((other for other in others if other.is_file() and other.stat().st_size), None)
