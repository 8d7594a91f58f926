"""POSCAR and CONTCAR, with species from the POTCAR where the file has no line for them."""

import io
import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from ase import Atoms
from ase.data import atomic_numbers

from ....errors import UserError
from ....storage.text import open_text, read_text
from ....structures.structure import check_declared_count
from ..names import sibling

_DATASET = re.compile(r"\s*(TITEL\s*=|POTCAR:)\s*\S+\s+([A-Z][a-z]?)")


def species_in(lines: Iterable[str]) -> list[str]:
    """From a POTCAR, or from an OUTCAR's echo of it, which lists each data set twice."""
    species: dict[bool, list[str]] = {True: [], False: []}
    for line in takewhile(lambda line: "ions per type" not in line, lines):
        if match := _DATASET.match(line):
            species[match[1] == "POTCAR:"].append(match[2])
    echoed = species[True][: len(species[True]) // 2]
    return species[False] or (echoed if echoed * 2 == species[True] else species[True])


def read_poscar(path: Path, species: list[str] | None = None) -> Atoms:
    """`species` serve if the file names none."""
    from ase.io.vasp import read_vasp

    title, *rest = read_text(path).replace("\xa0", " ").split("\n")
    rest = [line for line in (re.split("[!#]", line)[0].strip() for line in rest) if line]
    cell = rest[:4]
    rest = rest[4:]
    named = []
    while not rest[0].split()[0].isdecimal():  # VASP wraps these lines after 20 species
        named += [re.split(r"[_/.\d]", word)[0].capitalize() for word in rest.pop(0).split()]
    counts: list[int] = []
    while rest[0].split()[0].isdecimal() and len(counts) < max(len(named), 1):
        counts += map(int, takewhile(str.isdecimal, rest.pop(0).split()))
    check_declared_count(sum(counts), f"{path}, record 0")
    named = (
        named
        or species
        or _species_beside(path, len(counts))
        or _species_in_title(path, title, counts)
    )
    if len(named) < len(counts):
        raise UserError(
            f"{path} gives {len(counts)} atom counts for the species {' '.join(named)}."
        )
    modes = 2 if rest[0][0] in "sS" else 1
    rows = [row.split() for row in rest[modes : modes + sum(counts)]]
    if len(rows) < sum(counts) or any(len(row) < 3 * modes for row in rows):
        raise UserError(
            f"{path}, record 0: it is truncated; {sum(counts)} atoms with {3 * modes} columns are "
            "due."
        )
    # Fortran reads f and .FALSE. as F, and 1d0 as 1e0; ASE does not.
    flags = [[word.lstrip(".")[:1].upper() for word in row[3 : 3 * modes]] for row in rows]
    atoms = [
        " ".join([*row[:3], *held]).replace("d", "e").replace("D", "e")
        for row, held in zip(rows, flags, strict=True)
    ]
    lines = ["", *cell, " ".join(named), " ".join(map(str, counts)), *rest[:modes], *atoms]
    return read_vasp(io.StringIO("\n".join(lines) + "\n"))


def _species_beside(path: Path, count: int) -> list[str]:
    potcar = sibling(path, "potcar") or sibling(path.with_name("POSCAR"), "potcar")
    for other in filter(None, (potcar, sibling(path, "outcar"))):
        with open_text(other) as file:
            species = species_in(file)
        if species and len(species) != count:
            raise UserError(
                f"{path} has {count} species, but {other} lists {' '.join(species)}. Add a "
                "species line."
            )
        if species:
            return species
    return []


def _species_in_title(path: Path, title: str, counts: list[int]) -> list[str]:
    """Only a title that starts with the symbols, or with a formula that has the right counts: not
    "O on Pt".
    """
    words = title.replace(",", " ").split()
    formula = re.findall(
        r"([A-Z][a-z]?)(\d*)", "".join(takewhile(re.compile(r"([A-Z][a-z]?\d*)+").fullmatch, words))
    )
    symbols = [symbol for symbol, _ in formula]
    fits = words[: len(counts)] == symbols or [int(n or 1) for _, n in formula] == counts
    if fits and len(symbols) == len(counts) and set(symbols) <= atomic_numbers.keys():
        return symbols
    raise UserError(
        f"{path} is in VASP 4's format, and its title {title.strip()!r} does not list its "
        f"{len(counts)} species. Put its POTCAR beside it, or add a line of element symbols above "
        "the counts."
    )
