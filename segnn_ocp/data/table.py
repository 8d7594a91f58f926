"""Tables of names and energies, as people and spreadsheets write them."""

import csv
import io
import math
import re
import unicodedata
from pathlib import Path

from ..errors import UserError
from ..storage.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:([.,' ])\d{3})(?:\1\d{3})*(?!\1)([.,]\d+)")
_NAME_HEADERS = ("name", "id", "sid", "file", "filename", "structure", "system")
_Row = tuple[int, list[str]]


def normal_name(name: str) -> str:
    """macOS writes accents as two code points, and Windows paths use backslashes."""
    return " ".join(unicodedata.normalize("NFC", name).split()).replace("\\", "/")


def read_energy_table(path: Path, column: str | None = None) -> dict[str, float]:
    """Two columns, name and energy; in a wider table, `column` or the one whose header says energy."""
    rows = _rows(read_text(path))
    first = next((i for i, (_, cells) in enumerate(rows) if len(cells) > 1 and any(map(_is_number, cells))), None)
    if first is None:
        raise UserError(f"{path} has no rows of a name and an energy. Write them as `name,energy`, one per line.")
    header = rows[first - 1][1] if first and sum(map(bool, rows[first - 1][1])) > 1 else None
    width = len(header or rows[first][1])
    name_at, energy_at = _columns(path, header, width, column)
    energies: dict[str, float] = {}
    for line, cells in rows[first:]:
        if cells == header:
            continue
        if len(cells) > width:
            raise UserError(f"{path}, line {line}: {len(cells)} cells instead of {width}. With decimal commas, use ;")
        cells = cells + [""] * (width - len(cells))
        name, energy = normal_name(cells[name_at]), _number(cells[energy_at])
        if energy is None or not math.isfinite(energy):
            raise UserError(f"{path}, line {line}: the energy of {name!r} is {cells[energy_at]!r}, not a number.")
        if energies.setdefault(name, energy) != energy:
            raise UserError(f"{path}, line {line}: {name!r} is listed twice with different energies.")
    return energies


def _rows(text: str) -> list[_Row]:
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith(("#", "sep="))]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in lines]
    # The comma comes last, since it may be a decimal mark.
    delimiter = next((d for d in ";\t|," if sum(d in line for line in unquoted) > len(lines) / 2), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith(("#", "sep=")):
            rows.append((reader.line_num, cells))
    blank = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [(line, cells[blank:]) for line, cells in rows]


def _number(cell: str) -> float | None:
    text = " ".join(cell.replace("\u2212", "-").removesuffix("eV").split())
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _is_number(cell: str) -> bool:
    return _number(cell) is not None


def _columns(path: Path, header: list[str] | None, width: int, column: str | None) -> tuple[int, int]:
    names = [cell.lower() for cell in header or []]
    if column and column.lower() in names:
        energies = [names.index(column.lower())]
    else:
        energies = [i for i, name in enumerate(names) if "energ" in name or name == "y_relaxed"]
    if len(energies) != 1 or (column and width > 2 and column.lower() not in names):
        if width != 2:
            raise UserError(
                f"{path} has {width} columns ({', '.join(header or ['no header'])}), so the energy is ambiguous. "
                "Name its column with --energy-key; with decimal commas, separate cells by semicolons."
            )
        energies = [1]
    others = [i for i in range(width) if i != energies[0] and (not names or names[i])]
    return next((i for i in others if names and names[i] in _NAME_HEADERS), others[0]), energies[0]
