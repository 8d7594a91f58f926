"""A tree of finished DFT jobs: each one's start, end, total energy and settings."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..console import progress
from ..errors import UserError, some
from ..storage.text import read_text
from ..structures.neighbors import check_geometry, wrap_offsets
from ..structures.roles.matching import distances
from ..structures.structure import Structure
from .files import RELAXATION_FORMATS, find_files
from .formats import espresso
from .formats.content import format_of
from .formats.databases import is_on_a_path
from .formats.names import RELAXATION_FIRST, system_name, uncompressed
from .formats.vasp.settings import settings_of
from .labels import Labeller, warn_of_single_points
from .problems import Problems
from .reader import Record, read_records, read_rows

log = logging.getLogger(__name__)
_ONE_STEP = 0.3  # Å; an optimiser moves no atom further


class Job(NamedTuple):
    start: Structure  # its id is the job's place in the tree
    energy: float  # eV
    settings: dict[str, str]  # such as "the cutoff": "400 eV", as far as its file tells
    is_row: bool = False  # of a database, so that its file's path does not name it

    @property
    def name(self) -> str:
        return self.start.id

    @property
    def end(self) -> Structure:
        return _end_of(self.start)

    def is_called(self, name: str) -> bool:
        if name.rstrip("/") == self.name or self.is_row:
            return name.rstrip("/") in (self.name, *self.start.aliases)
        path = Path(self.start.source).resolve()
        return Path(name).expanduser().resolve() in (path, path.parent)

    def differences_from(self, other: "Job") -> list[str]:
        """The names of the settings that both state, with different values."""
        ours = self.settings
        return [name for name in ours if other.settings.get(name, ours[name]) != ours[name]]


def job_files(sources: Sequence[str]) -> list[Path]:
    return find_files(sources, RELAXATION_FIRST, frames=True)


def read_jobs(sources: Sequence[str], labeller: Labeller, problems: Problems) -> list[Job]:
    return jobs_in(job_files(sources), labeller, problems)


def jobs_in(files: list[Path], labeller: Labeller, problems: Problems) -> list[Job]:
    """A file is one relaxation, and a database holds a job in each row."""
    root = Path(os.path.commonpath([path.absolute().parent for path in files]))
    by_folder = defaultdict(list)
    for path in dict.fromkeys(files):
        by_folder[path.parent].append(path)
    jobs = []
    idle = []
    for folder, paths in progress(by_folder.items(), "Reading", "folders"):
        place = folder.absolute().relative_to(root)
        found = _records_in_folder(paths, labeller)
        stems = Counter(map(system_name, found))
        for path, records in found.items():
            stem = system_name(path) if stems[system_name(path)] == 1 else path.name
            name = (place if len(found) == 1 and place.parts else place / stem).as_posix()
            is_row = len(records) > 1
            prefix = f"{name}/" if len(files) > 1 else ""
            for structure in problems.sift(path, records, _checked):
                start = replace(structure, id=prefix + structure.id if is_row else name)
                if start.label is None:
                    idle.append(start.id)
                else:
                    jobs.append(Job(start, start.label, {} if is_row else _settings(path), is_row))
    if idle:
        log.warning(
            "%d job(s) have a structure but no energy, and are left out: %s.", len(idle), some(idle)
        )
    if not jobs and not problems:
        raise UserError(f"{root} holds no finished job.")
    return jobs


def _records_in_folder(paths: list[Path], labeller: Labeller) -> dict[Path, list[Record]]:
    """Beside a DFT code's output, a file with no energy, or of the same geometry, is its input."""
    found = {path: list(_records(path, labeller)) for path in paths}
    outputs = [path for path in paths if _code_of(path)]
    of_code = None
    for path in [path for path in paths if outputs and path not in outputs]:
        structures = [record for record in found[path] if isinstance(record, Structure)]
        if not structures:
            log.warning("%s is taken for a job's input, since: %s", path, found.pop(path)[0])
        elif all(structure.label is None for structure in structures):
            del found[path]
        elif len(structures) == 1:
            of_code = of_code or [frame for output in outputs for frame in _first_and_last(output)]
            own = structures[0], _end_of(structures[0])
            if any(_is_same_geometry(*both) for both in product(own, of_code)):
                log.info("%s is taken for a part of the job beside it.", path)
                del found[path]
    return found


def _records(path: Path, labeller: Labeller) -> Iterator[Record]:
    if format_of(path) not in ("db", "lmdb") and uncompressed(path).suffix.lower() != ".json":
        yield from labeller.records(path)
        return
    rows = list(read_rows(path))
    if len(rows) == 1 or _is_one_relaxation(rows):
        yield from labeller.records(path)
        return
    of_rows = replace(labeller, energy_key=labeller.energy_key or "energy")
    for row in rows:
        try:
            if isinstance(row, UserError):
                raise row
            if not is_on_a_path(row.info):
                if row.relaxed_positions is None:
                    warn_of_single_points()
                yield of_rows.label(row)
        except UserError as error:
            yield error


def _is_one_relaxation(rows: list[Record]) -> bool:
    """Unnamed rows, each a step from the one before."""
    for before, after in pairwise(rows):
        if isinstance(before, UserError) or isinstance(after, UserError) or "@" not in after.id:
            return False
        if not np.array_equal(before.numbers, after.numbers):
            return False
        moves = wrap_offsets(after, after.positions - before.positions)
        if np.linalg.norm(moves, axis=1).max() > _ONE_STEP:
            return False
    return True


def _first_and_last(output: Path) -> list[Structure]:
    frames = [record for record in read_records(output) if isinstance(record, Structure)]
    return frames[:1] + frames[-1:]


def _is_same_geometry(first: Structure, second: Structure) -> bool:
    """ASE sorts the atoms for VASP."""
    if not np.array_equal(np.sort(first.numbers), np.sort(second.numbers)):
        return False
    table = distances(second, first.positions, second.positions)
    table[first.numbers[:, None] != second.numbers] = np.inf
    return bool(table.min(1).max() < _ONE_STEP)


def _end_of(start: Structure) -> Structure:
    relaxed = start.relaxed_positions
    return start if relaxed is None else replace(start, positions=relaxed)


def _checked(structure: Structure) -> Structure:
    check_geometry(structure)
    return structure


def _code_of(path: Path) -> str | None:
    codes = {**dict.fromkeys(RELAXATION_FORMATS, "VASP"), "espresso-out": "Quantum ESPRESSO"}
    return codes.get(format_of(path) or "")


def _settings(path: Path) -> dict[str, str]:
    if (code := _code_of(path)) is None:
        return {}
    stated = settings_of(path) if code == "VASP" else espresso.settings_in(read_text(path))
    return {"the code": code, **stated}
