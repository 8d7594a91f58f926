"""Finding structure files, and telling their formats from their names."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import UserError
from ..storage.text import COMPRESSIONS

_SUFFIXES = {
    ".lmdb": "lmdb",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".traj": "traj",
    ".db": "db",
    ".cif": "cif",
    ".vasp": "vasp",
}
_VASP_WORDS = {"poscar": "vasp", "contcar": "vasp", "outcar": "vasp-out", "vasprun": "vasp-xml"}
_NOT_STRUCTURES = {".csv", ".tsv", ".png", ".log", ".py", ".sh", ".md", ".yml"}
RELAXATION_FORMATS = ("vasp-out", "vasp-xml")

# A VASP run folder holds one system four times over; these say which file stands for it.
INITIAL_FIRST = ("poscar", "vasprun.xml", "outcar", "contcar")
RELAXATION_FIRST = ("vasprun.xml", "outcar", "poscar", "contcar")


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def format_by_name(path: Path) -> str | None:
    path = uncompressed(path)
    suffix = path.suffix.lower()
    if suffix in _SUFFIXES or suffix in _NOT_STRUCTURES:
        return _SUFFIXES.get(suffix)
    words = re.findall("|".join(_VASP_WORDS), path.name.lower())
    return _VASP_WORDS[words[-1]] if words else None


def system_name(path: Path) -> str:
    """`ag-1` for ag-1.contcar.gz, and for ag-1/POSCAR."""
    path = uncompressed(path)
    if path.name.lower() in INITIAL_FIRST:
        return path.absolute().parent.name
    return path.name if path.stem.lower() in _VASP_WORDS else path.stem


def find_files(sources: Sequence[str], preference: Sequence[str] = INITIAL_FIRST) -> list[Path]:
    """Expand files, folders and glob patterns, keeping their order."""
    files = []
    for source in sources:
        path = Path(source).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)
        if not matches:
            raise UserError(f"{source} does not exist.")
        for match in matches:
            files += _in_folder(match, preference) if match.is_dir() else [match]
    return files


def _natural(path: Path) -> list[list[int | str]]:
    return [[int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", part))] for part in path.parts]


def _in_folder(folder: Path, preference: Sequence[str]) -> list[Path]:
    def wanted(path: Path) -> bool:
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        return not hidden and format_by_name(path) is not None and path.is_file()

    files = sorted(filter(wanted, folder.rglob("*")), key=_natural)
    if not files:
        raise UserError(f"{folder} holds no structure files (extxyz, traj, db, CIF, VASP or LMDB).")
    ranks = {path: preference.index(name) for path in files if (name := uncompressed(path).name.lower()) in preference}
    chosen = {path.parent: path for path in sorted(ranks, key=ranks.__getitem__, reverse=True)}
    return [path for path in files if path not in ranks or chosen[path.parent] == path]
