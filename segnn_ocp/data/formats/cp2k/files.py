"""Which files belong to one run.

By default they are NAME-pos-1.xyz, NAME-frc-1.xyz and NAME-1.cell, but the input may rename each.
Positions, forces and velocities look alike, so a word in the name has to tell them apart.
"""

import re
from contextlib import suppress
from pathlib import Path

from ....errors import UserError, some
from ....storage.text import COMPRESSIONS, READ_ERRORS, open_text
from ..names import uncompressed

TITLE = re.compile(r"\s*i\s*=\s*(\d+),(?:\s*time\s*=\s*\S+,)?\s*E\s*=\s*(\S+)")
_DEFAULT_NAME = re.compile(r"(.+)-(pos|frc)-(\d+)\.xyz", re.IGNORECASE)
_WORDS = {"frc": "frc|forces?", "vel": "vel|velocity|velocities", "pos": "pos|traj|coord"}
_WORD = re.compile(rf"(?<![a-z])(?:{'|'.join(f'(?P<{k}>{v})' for k, v in _WORDS.items())})")


def holds_positions(path: Path) -> bool:
    """Not if a cell was added to its titles, which makes it extended XYZ."""
    if _named_kind(path) != "pos" or _first_frame(path) is None:
        return False
    is_extended = re.search(r"(lattice|pbc)\s*=", _first_lines(path)[1], re.IGNORECASE)
    return not is_extended or companion(path, "pos", "frc") is not None


def read_as(path: Path) -> Path | None:
    """Forces and velocities are no structures: the run's positions stand for them, if any do."""
    kind = _named_kind(path)
    if kind == "pos" or _first_frame(path) is None:
        return path
    return companion(path, kind, "pos")


def files_beside(path: Path) -> list[Path]:
    """The others that are read with this one."""
    others = (companion(path, "pos", wanted) for wanted in ("frc", "cell"))
    return [other for other in others if other] if holds_positions(path) else []


def companion(path: Path, of_kind: str, wanted: str) -> Path | None:
    """The run's file that is `wanted` (pos, frc or cell), if `path` is its file `of_kind`."""
    if _named_kind(path) != of_kind:
        return None
    if name := default_name(path, wanted):
        for ending in ("", *COMPRESSIONS):
            if (other := path.with_name(name + ending)).is_file():
                return other
    first = _first_frame(path)
    if first is None:
        return None
    others = [other for other in sorted(path.parent.iterdir()) if _named_kind(other) == wanted]
    if wanted == "cell":
        return _only_table_of_cells(path, others)
    # The two files of a run start with the same step and energy.
    others = [other for other in others if _first_frame(other) == first]
    if len(others) > 1:
        raise UserError(
            f"{path} may go with {some(other.name for other in others)}. Name the right pair "
            "NAME-pos-1.xyz and NAME-frc-1.xyz."
        )
    return others[0] if others else None


def default_name(path: Path, wanted: str) -> str | None:
    name = _DEFAULT_NAME.fullmatch(uncompressed(path).name)
    if name is None:
        return None
    return f"{name[1]}-{name[3]}.cell" if wanted == "cell" else f"{name[1]}-{wanted}-{name[3]}.xyz"


def _named_kind(path: Path) -> str:
    """The last word counts, since the project's name comes first."""
    name = uncompressed(path).name.lower()
    if "cell" in name and ".xyz" not in name:
        return "cell"
    words = [str(word.lastgroup) for word in _WORD.finditer(name)]
    return words[-1] if words else "pos"


def _first_lines(path: Path) -> list[str]:
    with suppress(*READ_ERRORS), open_text(path) as file:
        return file.read(400).lstrip().splitlines()[:2]
    return []


def _first_frame(path: Path) -> tuple[str, ...] | None:
    """Its count of atoms, step and energy; None for a file that is not CP2K's."""
    lines = _first_lines(path)
    title = TITLE.match(lines[1]) if len(lines) == 2 else None
    return title and (lines[0].strip(), *title.groups())


def _only_table_of_cells(positions: Path, candidates: list[Path]) -> Path | None:
    """Nothing in it names its run, so it is taken only if the folder holds one run."""
    tables = [path for path in candidates if "Ax [" in "".join(_first_lines(path))]
    if len(tables) != 1:
        return None
    others = (path for path in positions.parent.iterdir() if path.name != positions.name)
    return None if any(map(holds_positions, others)) else tables[0]
