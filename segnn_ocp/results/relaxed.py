"""Relaxed structures as a file, and a CSV row for each."""

import csv
import logging
import signal
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import ase.io
from ase import Atoms
from tqdm import tqdm

from ..atoms.anomalies import adsorbate_of, anomalies
from ..atoms.relaxation import Relaxed
from ..atoms.roles import Selection
from ..atoms.structure import Structure
from ..errors import UserError
from ..storage.atomic import atomic_path
from ..storage.text import spreadsheet_text

log = logging.getLogger(__name__)
SAVE_SECONDS = 30
_FORMATS = {".extxyz": "extxyz", ".xyz": "extxyz", ".traj": "traj"}
_COLUMNS = ("source", "index", "id", "formula", "energy_eV", "steps", "converged", "max_force_eV_per_A", "flags")


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"{path} must end in .extxyz or .traj, which hold many structures.")
    return _FORMATS[path.suffix.lower()]


def write_structures(path: Path, frames: Sequence[Atoms]) -> None:
    with atomic_path(path) as scratch:
        ase.io.write(scratch, frames, format=format_of(path), parallel=False)


def flags_of(result: Relaxed, adsorbate: Selection | None = None) -> str:
    mask = adsorbate_of(result.start, adsorbate)
    found = [] if mask is None else anomalies(result.start, Structure.from_atoms(result.atoms), mask)
    return " ".join([*found, *["failed"] * bool(result.failure)])


@contextmanager
def _ending_like_ctrl_c() -> Iterator[None]:
    """So that a batch system's SIGTERM saves too."""
    before = None
    with suppress(ValueError):  # outside the main thread
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def write_relaxed(
    results: Iterable[Relaxed], total: int, out: Path, stream: IO[str], adsorbate: Selection | None
) -> None:
    """Both in input order. However the call ends, `out` then holds all that was finished."""
    frames: dict[int, Atoms] = {}
    rows: dict[int, list] = {}
    writer, printed, saved_at = csv.writer(stream, lineterminator="\n"), 0, time.monotonic()
    writer.writerow(_COLUMNS)
    try:
        with _ending_like_ctrl_c():
            for result in tqdm(results, "Relaxing", total, unit=" systems", delay=3, mininterval=2):
                s, flags = result.start, flags_of(result, adsorbate)
                if result.failure:
                    log.warning("%s", s.error(f"stopped after {result.steps} steps: {result.failure}"))
                result.atoms.info = {
                    "sid": " ".join(s.id.split()),
                    "converged": result.converged,
                    "steps": result.steps,
                }
                result.atoms.info |= {"flags": flags} if flags else {}
                names = [spreadsheet_text(s.source), s.index, spreadsheet_text(s.id), s.formula]
                figures = [f"{result.energy:.6f}", result.steps, result.converged, f"{result.largest_force:.4f}"]
                frames[result.number], rows[result.number] = result.atoms, [*names, *figures, flags]
                while printed in rows:
                    writer.writerow(rows.pop(printed))
                    printed += 1
                stream.flush()
                if time.monotonic() - saved_at > SAVE_SECONDS + len(frames) / 20:
                    write_structures(out, [frames[number] for number in sorted(frames)])
                    saved_at = time.monotonic()
    finally:
        if frames:
            write_structures(out, [frames[number] for number in sorted(frames)])
            converged = sum(frame.info["converged"] for frame in frames.values())
            flagged = sum("flags" in frame.info for frame in frames.values())
            log.info(
                "Wrote %d of %d structures to %s: %d converged, %d flagged.",
                len(frames),
                total,
                out,
                converged,
                flagged,
            )
        writer.writerows(rows[number] for number in sorted(rows))
