"""QM9's three distributions.

Each molecule carries its own index, so a bad one cannot shift the others.
"""

import csv
import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segnn_ocp.errors import UserError, one_line
from segnn_ocp.storage.text import READ_ERRORS, open_text, read_text

from .split import MOLECULES
from .targets import ELEMENTS, UNITS

MAX_ATOMS = 29
_CSV_COLUMNS = (
    "mu",
    "alpha",
    "homo",
    "lumo",
    "gap",
    "r2",
    "zpve",
    "u0",
    "u298",
    "h298",
    "g298",
    "cv",
)


class Molecule(NamedTuple):
    number: int  # the index in GDB-9, from 1
    atomic_numbers: list[int]
    positions: np.ndarray  # Å
    targets: np.ndarray  # [12], in the original units


class Unreadable(NamedTuple):
    name: str
    reason: str


Entry = Molecule | Unreadable


def read_source(source: Path) -> Iterator[Entry]:
    """`.xyz` files or their archive, an SDF with its CSV or their zip, or qm9pack's data folder."""
    try:
        if source.is_dir():
            yield from _read_folder(source)
        elif source.suffix.lower() == ".xyz":
            yield _attempt(source.name, partial(_from_xyz, read_text(source)))
        elif source.suffix.lower() == ".sdf":
            yield from _read_pair(read_text(source), read_text(_table_beside(source)))
        elif zipfile.is_zipfile(source):
            yield from _read_zip(source)
        else:
            with tarfile.open(source, "r|*") as archive:
                for member in archive:
                    if (
                        _is_xyz(member.name)
                        and member.isfile()
                        and (file := archive.extractfile(member))
                    ):
                        yield _attempt(
                            member.name,
                            partial(_from_xyz, file.read().decode("utf-8-sig", "replace")),
                        )
    except (*READ_ERRORS, tarfile.TarError, zipfile.BadZipFile, csv.Error) as error:
        raise UserError(f"{source} is damaged or is no form of QM9 ({one_line(error)}).") from error


def _is_xyz(name: str) -> bool:
    return name.lower().endswith(".xyz") and not Path(name).name.startswith(".")


def _read_folder(folder: Path) -> Iterator[Entry]:
    if parts := sorted(folder.glob("qm9_part*.csv")):
        for part in parts:
            with open_text(part) as file:
                rows = csv.reader(file)
                next(rows, None)
                yield from (_attempt(row[0], partial(_from_pack, row)) for row in rows if row)
    else:
        files = sorted(folder.iterdir())
        for path in [p for p in files if _is_xyz(p.name)] or [
            p for p in files if p.suffix.lower() == ".sdf"
        ]:
            yield from read_source(path)


def _table_beside(sdf: Path) -> Path:
    for path in (sdf.with_name(sdf.name + ".csv"), sdf.with_suffix(".csv")):
        if path.is_file():
            return path
    raise UserError(f"{sdf} holds no targets: put {sdf.name}.csv beside it.")


def _read_zip(path: Path) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]

        def text(name: str) -> str:
            return archive.read(name).decode("utf-8-sig", "replace").replace("\r\n", "\n")

        sdf, table = (
            [name for name in names if name.lower().endswith(end)] for end in (".sdf", ".csv")
        )
        if sdf and table:
            yield from _read_pair(text(sdf[0]), text(table[0]))
        else:
            yield from (
                _attempt(name, partial(_from_xyz, text(name))) for name in names if _is_xyz(name)
            )


def _attempt(name: str, parse: Callable[[], Molecule]) -> Entry:
    try:
        return parse()
    except (ValueError, IndexError) as error:
        return Unreadable(name, one_line(error))


def _molecule(
    number: int, symbols: list[str], coordinates: Iterable[str], targets: Iterable[str]
) -> Molecule:
    if not 1 <= number <= MOLECULES or not 1 <= len(symbols) <= MAX_ATOMS:
        raise ValueError(f"index {number} with {len(symbols)} atoms is not in QM9")
    if foreign := set(symbols) - ELEMENTS.keys():
        raise ValueError(f"QM9 has no {', '.join(sorted(foreign))}")
    positions = np.array(list(map(float, coordinates))).reshape(len(symbols), 3)
    values = np.array(list(map(float, targets))).reshape(len(UNITS))
    if not (np.isfinite(positions).all() and np.isfinite(values).all()):
        raise ValueError("a coordinate or target is not finite")
    return Molecule(number, [ELEMENTS[symbol] for symbol in symbols], positions, values)


def _from_xyz(text: str) -> Molecule:
    lines = [line.split() for line in text.replace("*^", "e").splitlines() if line.strip()]
    count = int(lines[0][0])
    properties = lines[1]
    atoms = lines[2 : 2 + count]
    if len(atoms) < count:
        raise ValueError("the file is truncated")
    return _molecule(
        int(properties[1]),
        [a[0] for a in atoms],
        [x for a in atoms for x in a[1:4]],
        properties[5:17],
    )


def _from_pack(row: list[str]) -> Molecule:
    coordinates = row[7].replace("*^", "e").replace("[", "").replace("]", "").split(",")
    return _molecule(int(row[1]), re.findall("[A-Z][a-z]?", row[6]), coordinates, row[13:25])


def _read_pair(sdf: str, table: str) -> Iterator[Entry]:
    header = table[max(table.find("mol_id"), 0) :]
    delimiter = max(",;\t", key=header.partition("\n")[0].count)
    reader = csv.DictReader(io.StringIO(header), delimiter=delimiter, restval="")
    reader.fieldnames = [name.strip() for name in reader.fieldnames or ()]
    if missing := [name for name in ("mol_id", *_CSV_COLUMNS) if name not in reader.fieldnames]:
        raise UserError(f"the CSV beside the SDF lacks the columns {', '.join(missing)}.")
    rows = {row["mol_id"].strip(): row for row in reader}
    for block in sdf.split("$$$$"):
        if lines := block.strip().splitlines():
            name = lines[0].strip()
            yield _attempt(name, partial(_from_sdf, lines, rows.get(name)))


def _from_sdf(lines: list[str], row: dict[str, str] | None) -> Molecule:
    if not (name := re.fullmatch(r"gdb[_ ](\d+)", lines[0].strip())):
        raise ValueError("its name is not gdb_<index>")
    if row is None or None in row:
        raise ValueError("the CSV has no well-formed row for it")
    count = int(lines[3][:3])
    atoms = lines[4 : 4 + count]
    if len(atoms) < count:
        raise ValueError("the record is truncated")
    coordinates = [line[start : start + 10] for line in atoms for start in (0, 10, 20)]
    targets = [row[column].replace(",", ".") for column in _CSV_COLUMNS]
    return _molecule(int(name[1]), [line[31:34].strip() for line in atoms], coordinates, targets)
