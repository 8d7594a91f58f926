"""Finding structure files, and telling their formats from their names."""

import glob
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import UserError, some
from ..storage.text import COMPRESSIONS

log = logging.getLogger(__name__)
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
_COMPANIONS = re.compile(
    r"lock\.mdb|.*-lock|(incar|kpoints|potcar|oszicar|chg|chgcar|wavecar|doscar|eigenval|ibzkpt|pcdat|xdatcar|report)"
)
_JOB_FILE = re.compile(r"poscar|contcar|outcar|vasprun(\.xml)?", re.IGNORECASE)
RELAXATION_FORMATS = ("vasp-out", "vasp-xml")

# A VASP run folder holds one system four times over; these say which file stands for it.
INITIAL_FIRST = ("poscar", "vasprun.xml", "outcar", "contcar")
RELAXATION_FIRST = ("vasprun.xml", "outcar", "poscar", "contcar")


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def format_by_name(path: Path) -> str | None:
    path = uncompressed(path)
    suffix = path.suffix.lower()
    if path.name == "lock.mdb":
        return None
    if suffix in _SUFFIXES or suffix in _NOT_STRUCTURES:
        return _SUFFIXES.get(suffix)
    words = re.findall("|".join(_VASP_WORDS), path.name.lower())
    return _VASP_WORDS[words[-1]] if words else None


def system_name(path: Path) -> str:
    """`ag-1` for ag-1.contcar.gz, and for ag-1/POSCAR."""
    path = uncompressed(path)
    if path.name.lower() in (*INITIAL_FIRST, "data.mdb"):
        return path.absolute().parent.name
    return path.name if path.stem.lower() in _VASP_WORDS else path.stem


def sibling(path: Path, word: str) -> Path | None:
    """The same job's file of another kind, unless it is empty: CONTCAR.gz for OUTCAR, a.poscar for a.outcar."""
    name = uncompressed(path).name
    spellings = [_JOB_FILE.sub(spelt, name) for spelt in (word.upper(), word, word.capitalize())]
    others = (path.with_name(stem + suffix) for suffix in ("", *COMPRESSIONS) for stem in spellings if stem != name)
    return next((other for other in others if other.is_file() and other.stat().st_size), None)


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
    def visible(path: Path) -> bool:
        return not any(part.startswith(".") for part in path.relative_to(folder).parts) and not path.is_dir()

    found = sorted(filter(visible, folder.rglob("*")), key=_natural)
    files = [path for path in found if format_by_name(path) is not None and path.exists()]
    if not files:
        raise UserError(f"{folder} holds no structure files (extxyz, traj, db, aselmdb, CIF, VASP or LMDB).")
    ranks = {
        path: (not path.stat().st_size, preference.index(name))
        for path in files
        if (name := uncompressed(path).name.lower()) in preference
    }
    chosen = {path.parent: path for path in sorted(ranks, key=ranks.__getitem__, reverse=True)}
    others = sorted(set(found).difference(files), key=_natural)
    skipped = [
        path.relative_to(folder) for path in others if not _COMPANIONS.fullmatch(uncompressed(path).name.lower())
    ]
    if skipped:
        log.info("%s: skipped %d file(s) of no known structure format: %s.", folder, len(skipped), some(skipped))
    if len(ranks) > len(chosen):
        names = some(sorted({uncompressed(path).name for path in chosen.values()}))
        log.info("%s: %s stands for each VASP job; the job's other files are skipped.", folder, names)
    return [path for path in files if path not in ranks or chosen[path.parent] == path]
