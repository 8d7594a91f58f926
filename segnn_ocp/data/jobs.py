"""A tree of finished DFT jobs: each one's start, end, total energy and settings."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..console import progress
from ..errors import UserError, some
from ..storage.text import read_text
from ..structures.neighbors import check_geometry
from ..structures.structure import Structure
from .files import RELAXATION_FORMATS, find_files
from .formats import espresso
from .formats.content import format_of
from .formats.names import RELAXATION_FIRST, system_name
from .formats.vasp.settings import settings_of
from .labels import Labeller
from .problems import Problems

log = logging.getLogger(__name__)


class Job(NamedTuple):
    start: Structure  # its id is the job's place in the tree
    energy: float  # eV
    settings: dict[str, str]  # such as "the cutoff": "400 eV", as far as its file tells

    @property
    def name(self) -> str:
        return self.start.id

    @property
    def end(self) -> Structure:
        relaxed = self.start.relaxed_positions
        return self.start if relaxed is None else replace(self.start, positions=relaxed)

    def is_called(self, name: str) -> bool:
        path = Path(self.start.source).resolve()
        return name.rstrip("/") == self.name or Path(name).expanduser().resolve() in (
            path,
            path.parent,
        )


def _code_of(path: Path) -> str | None:
    kind = format_of(path)
    return (
        "VASP"
        if kind in RELAXATION_FORMATS
        else "Quantum ESPRESSO"
        if kind == "espresso-out"
        else None
    )


def read_jobs(sources: Sequence[str], labeller: Labeller, problems: Problems) -> list[Job]:
    """Beside a DFT code's output, other structure files are taken for its input.

    Elsewhere each is one relaxation.
    """
    codes = {path: _code_of(path) for path in find_files(sources, RELAXATION_FIRST, frames=True)}
    with_output = {path.parent for path, code in codes.items() if code}
    files = [path for path, code in codes.items() if code or path.parent not in with_output]
    root = Path(os.path.commonpath([path.absolute().parent for path in files]))
    in_folder = Counter(path.parent for path in files)
    jobs = []
    idle = []
    for path in progress(files, "Reading", "jobs"):
        folder = path.absolute().parent.relative_to(root)
        name = (
            folder if in_folder[path.parent] == 1 and folder.parts else folder / system_name(path)
        ).as_posix()
        for structure in problems.sift(path, labeller.records(path), _checked):
            if structure.label is None:
                idle.append(name)
            else:
                jobs.append(
                    Job(replace(structure, id=name), structure.label, _settings(path, codes[path]))
                )
    if idle:
        log.warning(
            "%d job(s) have a structure but no energy, and are left out: %s.", len(idle), some(idle)
        )
    if not jobs and not problems:
        raise UserError(f"{some(sources, 1)} holds no finished job.")
    return jobs


def _checked(structure: Structure) -> Structure:
    check_geometry(structure)
    return structure


def _settings(path: Path, code: str | None) -> dict[str, str]:
    if code is None:
        return {}
    return {
        "the code": code,
        **(settings_of(path) if code == "VASP" else espresso.settings_in(read_text(path))),
    }
