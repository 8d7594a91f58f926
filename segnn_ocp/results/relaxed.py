"""Relaxed structures as a file, and a CSV row for each."""

import io
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO

import ase.io
from ase import Atoms

from ..console import progress
from ..errors import UserError
from ..inference.relaxation import Relaxed
from ..storage.atomic import atomic_path
from ..storage.extxyz import write_extxyz
from ..storage.signals import uninterrupted
from ..storage.text import csv_text
from ..structures.anomalies import adsorbate_of
from ..structures.roles import Selection
from ..trust.extrapolation import GRADES
from ..trust.flags import joined
from .predictions import GRADE_TITLE, NAME_TITLES, grade_cell, names_of

log = logging.getLogger(__name__)
SAVE_SECONDS = 30
_FORMATS = {".extxyz": "extxyz", ".xyz": "extxyz", ".traj": "traj"}
_COLUMNS = (
    *NAME_TITLES,
    "energy_eV",
    "steps",
    "converged",
    "max_force_eV_per_A",
    "flags",
    GRADE_TITLE,
)


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"{path} must end in .extxyz or .traj, which hold many structures.")
    return _FORMATS[path.suffix.lower()]


def write_structures(path: Path, frames: Sequence[Atoms]) -> None:
    if format_of(path) == "extxyz":
        write_extxyz(path, frames)
        return
    with atomic_path(path) as scratch:
        ase.io.write(scratch, frames, format="traj", parallel=False)


def flags_of(result: Relaxed, adsorbate: Selection | None = None) -> str:
    return joined(result.flags(adsorbate_of(result.start, adsorbate)))


def write_relaxed(
    results: Iterable[Relaxed],
    total: int,
    out: Path | None,
    stream: IO[str] | None,
    adsorbate: Selection | None,
    after_saving: Callable[[], None] = lambda: None,
) -> list[Atoms]:
    """Returns the structures.

    All is in input order. `out` is saved now and then, and however the call ends.
    """
    frames: dict[int, Atoms] = {}
    rows: dict[int, list] = {}
    stream = stream or io.StringIO()
    printed = 0
    saved_at = time.monotonic()
    try:
        for result in progress(results, "Relaxing", "systems", total):
            result.report_failure()
            flags = flags_of(result, adsorbate)
            result.atoms.info = {
                "sid": result.start.id,
                "converged": result.converged,
                "steps": result.steps,
                "flags": flags,
            }
            if GRADES in result.prediction.results:
                result.atoms.info[GRADE_TITLE] = float(result.prediction.results[GRADES].max())
            with uninterrupted():
                if not frames:
                    stream.write(csv_text([_COLUMNS]))
                frames[result.number] = result.atoms
                rows[result.number] = _row(result, flags)
                while printed in rows:
                    stream.write(csv_text([rows.pop(printed)]))
                    printed += 1
            stream.flush()
            if out and time.monotonic() - saved_at > SAVE_SECONDS + len(frames) / 20:
                write_structures(out, _in_order(frames))
                after_saving()
                saved_at = time.monotonic()
    finally:
        with uninterrupted():
            if out and frames:
                write_structures(out, _in_order(frames))
                converged = sum(frame.info["converged"] for frame in frames.values())
                flagged = sum(bool(frame.info["flags"]) for frame in frames.values())
                summary = f"{converged} converged, {flagged} flagged"
                log.info(
                    "Relaxed %d of %d structures for %s: %s.", len(frames), total, out, summary
                )
            stream.write(csv_text(_in_order(rows)))
    return _in_order(frames)


def _row(result: Relaxed, flags: str) -> list:
    figures = f"{result.energy:.6f}", result.steps, result.converged, f"{result.largest_force:.4f}"
    return [*names_of(result.start), *figures, flags, grade_cell(result.prediction)]


def _in_order(by_number: dict) -> list:
    return [by_number[number] for number in sorted(by_number)]
