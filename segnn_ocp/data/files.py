"""Finding structure files, and telling their formats where their names say too little."""

import glob
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from ..errors import UserError, some
from ..storage.text import READ_ERRORS, open_text
from .formats import cp2k
from .formats.names import INITIAL_FIRST, format_by_name, uncompressed
from .formats.potentials import md17

log = logging.getLogger(__name__)
_COMPANIONS = re.compile(
    r"lock\.mdb|.*-lock|(incar|kpoints|potcar|oszicar|chg|chgcar|wavecar|doscar|eigenval|ibzkpt|pcdat|xdatcar|report)|.*-\d+\.cell"
    r"|\d+\.txt"
)
_MARKS = {
    "mtp": ((".cfg",), r"^\s*BEGIN_CFG"),
    "n2p2": ((".data",), r"^\s*begin\b(.|\n)*^\s*atom\s"),
    "espresso-out": ((".out", ".pwo", ".log", ".txt"), r"Program PWSCF"),
}
RELAXATION_FORMATS = ("vasp-out", "vasp-xml")


def format_by_content(path: Path) -> str | None:
    """Of the files whose names say too little."""
    name = uncompressed(path).name.lower()
    if name == "type.raw":
        return "deepmd"
    if re.fullmatch(r"(.*[._-])?ml_abn?([._-].*)?", name) and format_by_name(path) is None:
        return "ml_ab"
    with suppress(*READ_ERRORS, BadZipFile):
        if name.endswith(".npz"):
            with ZipFile(path) as archive:
                keys = md17.keys_in([member.removesuffix(".npy") for member in archive.namelist()])
            return "md17" if {"numbers", "positions"} <= keys.keys() else None
        for kind, (suffixes, mark) in _MARKS.items():
            if Path(name).suffix in suffixes:
                with open_text(path) as file:
                    if re.search(mark, file.read(10_000), re.IGNORECASE | re.MULTILINE):
                        return kind
    return None


def takes_any_units(path: Path) -> bool:
    """Whether the file holds numbers as their owner put them in, and not as a DFT code defines
    them.
    """
    kind = format_by_name(path) or format_by_content(path) or uncompressed(path).suffix.lower()
    return kind in ("extxyz", "traj", "db", "lmdb", "md17", "n2p2", ".json")


def find_files(
    sources: Sequence[str], preference: Sequence[str] = INITIAL_FIRST, frames: bool = False
) -> list[Path]:
    """Expand files, folders and glob patterns, keeping their order.

    With `frames`, folders give force data too.
    """
    files = []
    for source in sources:
        path = Path(source).expanduser()
        matches = (
            [path]
            if path.exists()
            else sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)
        )
        if not matches:
            raise UserError(f"{source} does not exist.")
        for match in matches:
            files += _in_folder(match, preference, frames) if match.is_dir() else [match]
    # CP2K's forces look like positions, and are read with those.
    positions = {path: cp2k.companion(path, "frc", "pos") for path in files}
    return (
        list(dict.fromkeys(positions[path] or path for path in files))
        if any(positions.values())
        else files
    )


def _natural(path: Path) -> list[list[int | str]]:
    return [
        [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", part))]
        for part in path.parts
    ]


def _in_folder(folder: Path, preference: Sequence[str], frames: bool) -> list[Path]:
    def visible(path: Path) -> bool:
        return (
            not any(part.startswith(".") for part in path.relative_to(folder).parts)
            and not path.is_dir()
        )

    entries = sorted(filter(visible, folder.rglob("*")), key=_natural)
    files = [
        path
        for path in entries
        if path.exists() and (format_by_name(path) or (frames and format_by_content(path)))
    ]
    if not files:
        raise UserError(
            f"{folder} holds no structure files (extxyz, traj, db, aselmdb, CIF, VASP or LMDB)."
        )
    if any(path.name == "type.raw" for path in files):
        entries = [
            path for path in entries if path.suffix not in (".raw", ".npy") and path.name != "nopbc"
        ]
    ranks = {
        path: (not path.stat().st_size, preference.index(name))
        for path in files
        if (name := uncompressed(path).name.lower()) in preference
    }
    chosen = {path.parent: path for path in sorted(ranks, key=ranks.__getitem__, reverse=True)}
    others = sorted(set(entries).difference(files), key=_natural)
    skipped = [
        path.relative_to(folder)
        for path in others
        if not _COMPANIONS.fullmatch(uncompressed(path).name.lower())
    ]
    if skipped:
        log.info(
            "%s: skipped %d file(s) of no known structure format: %s.",
            folder,
            len(skipped),
            some(skipped),
        )
    if len(ranks) > len(chosen):
        names = some(sorted({uncompressed(path).name for path in chosen.values()}))
        log.info(
            "%s: %s stands for each VASP job; the job's other files are skipped.", folder, names
        )
    return [path for path in files if path not in ranks or chosen[path.parent] == path]
