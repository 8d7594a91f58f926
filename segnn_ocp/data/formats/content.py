"""A file's format by its content, where its name says too little or may mislead."""

import re
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from ...storage.text import READ_ERRORS, open_binary, open_text
from .names import format_by_name, format_by_suffix, uncompressed
from .potentials import md17

_NUMBER = r"[ \t]+[-+]?\d*\.?\d+([ed][-+]?\d+)?\.?"
_FIRST_BYTES = {b"- of UlmASE-Trajectory": "traj", b"AFFormatASE-Trajectory": "traj"}
_MARKS = {
    "mtp": r"^[ \t]*BEGIN_CFG\s+Size\b",
    "n2p2": rf"^[ \t]*begin\b.*\n(.*\n)*?[ \t]*atom({_NUMBER}){{3}}",
    "ml_ab": r"\A[^\n]*Version\s+\*{10,}\s+The number of configurations",
    "espresso-out": r"^[ \t]*Program PWSCF",
    "vasp-out": r"\A\s*vasp\.\d.*\n(.*\n){0,6}?\s*executed on",
    "vasp-xml": r"\A\s*(<\?xml.*\?>)?\s*<modeling>",
    "extxyz": rf"\A\s*\d+[ \t]*\n.*\n[ \t]*[a-z]\w*({_NUMBER}){{3}}",
}
_HEAD = 10_000  # characters
# Programs and notes may quote any format.
_NO_DATA = (".py", ".sh", ".md", ".ipynb", ".yml", ".png", ".csv", ".tsv", ".xlsx", ".npy")


def format_of(path: Path) -> str | None:
    """A suffix such as .traj decides; then the content; then a word such as OUTCAR."""
    return format_by_content(path) or format_by_name(path)


def format_by_content(path: Path) -> str | None:
    """None where the suffix decides."""
    plain = uncompressed(path)
    if plain.name.lower() == "type.raw":
        return "deepmd"
    if format_by_suffix(path) or plain.suffix.lower() in _NO_DATA or not path.is_file():
        return None
    with suppress(*READ_ERRORS, BadZipFile):
        if plain.suffix.lower() == ".npz":
            with ZipFile(path) as archive:
                keys = md17.keys_in([member.removesuffix(".npy") for member in archive.namelist()])
            return "md17" if {"numbers", "positions"} <= keys.keys() else None
        with open_binary(path) as file:
            if kind := _FIRST_BYTES.get(file.read(22)):
                return kind
        head = _head_of(path)
        for kind, mark in _MARKS.items():
            if re.search(mark, head, re.IGNORECASE | re.MULTILINE):
                return kind
    is_called_so = re.fullmatch(r"(.*[._-])?ml_abn?([._-].*)?", plain.name.lower())
    return "ml_ab" if is_called_so and not format_by_name(path) else None


def starts_like_a_poscar(path: Path) -> bool:
    """So do XDATCAR and CHGCAR, so this is asked last, and never of a folder's files."""
    with suppress(*READ_ERRORS):
        _, scale, *vectors = _head_of(path).split("\n")[:5] + [""] * 2
        rows = [re.fullmatch(rf"({_NUMBER}){{3}}\s*", f" {row}", re.IGNORECASE) for row in vectors]
        return all(rows[:3]) and len(rows) > 3 and bool(re.fullmatch(rf"{_NUMBER}\s*", f" {scale}"))
    return False


def _head_of(path: Path) -> str:
    with open_text(path) as file:
        return file.read(_HEAD)
