"""A CP2K run: NAME-pos-1.xyz, with NAME-frc-1.xyz and NAME-1.cell beside it.

Steps are matched by their number.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ...errors import UserError
from ...storage.text import COMPRESSIONS, read_text
from .hints import Hints, question
from .xyz import xyz_frames

log = logging.getLogger(__name__)

_NAME = re.compile(r"(.+)-(pos|frc)-(\d+)\.xyz(\.gz|\.bz2|\.xz)?", re.IGNORECASE)


def companion(path: Path, of_kind: str, wanted: str) -> Path | None:
    """The run's file that is `wanted` (pos, frc or cell), if `path` is its file `of_kind`."""
    name = _NAME.fullmatch(path.name)
    if name is None or name[2].lower() != of_kind:
        return None
    stem = f"{name[1]}-{name[3]}.cell" if wanted == "cell" else f"{name[1]}-{wanted}-{name[3]}.xyz"
    return next(
        (
            other
            for other in (path.with_name(stem + end) for end in ("", *COMPRESSIONS))
            if other.is_file()
        ),
        None,
    )


def read_cp2k(path: Path, forces_path: Path, hints: Hints) -> Iterator[Atoms]:
    """In CP2K's default units.

    A restarted run repeats steps, so the n-th of a number goes with the n-th.
    """
    forces: dict[int, list[Atoms]] = {}
    for frame in _frames(forces_path):
        forces.setdefault(_step_of(frame), []).append(frame)
    cells = _cells(path, hints)
    unmatched = 0
    for atoms in _frames(path):
        step = _step_of(atoms)
        cell = cells.get(step, cells.get(None))
        if not forces.get(step) or cell is None:
            unmatched += 1
            continue
        of_forces = forces[step].pop(0)
        energy = float(atoms.info["E"])
        if len(of_forces) != len(atoms) or abs(float(of_forces.info["E"]) - energy) > 1e-6:
            raise UserError(
                f"{forces_path}: its step {step} has other atoms or another energy than in "
                f"{path.name}."
            )
        atoms.cell = cell
        atoms.pbc = cell.any()
        atoms.arrays["forces"] = of_forces.positions
        atoms.info = {
            "energy": energy,
            "energy_unit": "hartree",
            "forces_unit": "hartree/bohr",
            "trajectory": str(path),
        }
        yield atoms
    if unmatched:
        log.warning(
            "%s: left out %d step(s) whose forces or cell were not written.", path, unmatched
        )


def _frames(path: Path) -> Iterator[Atoms]:
    for frame in xyz_frames(path, knows_cell=True):
        if isinstance(frame, UserError):
            raise frame
        yield frame


def _step_of(frame: Atoms) -> int:
    return int(str(frame.info["i"]).strip(", "))


def _cells(path: Path, hints: Hints) -> dict[int | None, np.ndarray]:
    """By step; under None, the one for all steps."""
    if hints.cell is not None:
        given = np.array(hints.cell or (0, 0, 0), dtype=float)
        return {None: np.diag(given) if given.size == 3 else given.reshape(3, 3)}
    file = companion(path, "pos", "cell")
    if file is None:
        raise question(
            path,
            "has no cell, and no .cell file beside it",
            "cell",
            "12.4,12.4,15, or none for a molecule",
        )
    rows = [
        line.split() for line in read_text(file).splitlines() if line.strip() and "#" not in line
    ]
    cells: dict[int | None, np.ndarray] = {
        int(row[0]): np.array(row[2:11], dtype=float).reshape(3, 3) for row in rows
    }
    first = next(iter(cells.values()))
    return {None: first} if all(np.array_equal(cell, first) for cell in cells.values()) else cells
