"""Users' structure files to IS2RE LMDBs."""

import hashlib
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..atoms.neighbors import check_geometry
from ..atoms.roles import RoleTally, Selection, for_storage
from ..atoms.structure import Structure
from ..errors import UserError, some
from .files import find_files
from .labels import Labeller, group_value, warn_if_total_energies
from .lmdb_file import lmdb_writer
from .problems import Problems, warn_of_repeated_ids
from .reader import read_records
from .tagging import as_selection

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """Shares of the groups for validation and test. With no key, each structure is a group."""

    val: float
    test: float = 0.0
    key: str | None = None
    seed: int = 0

    def assign(self, groups: list[str]) -> list[str]:
        """Groups are shuffled by a hash, so the result does not depend on the order of the files."""
        order = sorted(set(groups), key=lambda group: hashlib.sha256(f"{self.seed}/{group}".encode()).digest())
        counts = {
            name: max(round(share * len(order)), 1) for name, share in (("val", self.val), ("test", self.test)) if share
        }
        if sum(counts.values()) >= len(order):
            raise UserError(f"{len(order)} group(s) of {self.key or 'structures'} are too few for that split.")
        held_out = dict(zip(order, [name for name, count in counts.items() for _ in range(count)], strict=False))
        return [held_out.get(group, "train") for group in groups]


def convert(
    sources: Sequence[str],
    out: Path,
    labeller: Labeller | None,
    adsorbate: Selection | list[int] | None = None,
    split: Split | None = None,
    overwrite: bool = False,
    *,
    skip_bad: bool = False,
    keep_tags: bool = False,
) -> dict[Path, int]:
    """Write `out`, or with a split `<out>_train.lmdb` and so on. Returns each file's count of systems."""
    if out.suffix.lower() != ".lmdb":
        raise UserError(f"--out must end in .lmdb, not {out.name}.")
    names = (
        [name for name, share in (("train", 1), ("val", split.val), ("test", split.test)) if share] if split else [""]
    )
    paths = {name: out.with_stem(f"{out.stem}_{name}") if name else out for name in names}
    for path in paths.values():
        if path.exists() and not overwrite:
            raise UserError(f"{path} exists; give --force to replace it.")
    tally, problems = RoleTally(), Problems()

    def prepared(structure: Structure) -> Structure:
        check_geometry(labeller.require(structure) if labeller else structure)
        structure = structure if keep_tags else for_storage(structure, as_selection(adsorbate))
        tally.add(structure)
        return structure

    files, read = (labeller.files(sources), labeller.records) if labeller else (find_files(sources), read_records)
    good = (structure for path in files for structure in problems.sift(path, read(path), prepared))
    structures = list(tqdm(good, "Reading", unit=" systems", delay=2, mininterval=2))
    if problems and not (skip_bad and structures):
        raise _refusal(problems, len(structures))
    if tally:
        log.info("Adsorbate: %s.", tally)
    warn_of_repeated_ids((s.id for s in structures), some(sources, 1))
    warn_if_total_energies(np.array([s.label for s in structures if s.label is not None]), some(sources, 1))
    destinations = [""] * len(structures)
    if split:
        destinations = split.assign([str(group_value(s, split.key or "id")) for s in structures])
    with ExitStack() as stack:
        writers = {name: stack.enter_context(lmdb_writer(path)) for name, path in paths.items()}
        for structure, name in zip(structures, destinations, strict=True):
            writers[name].add(structure)
    if skip_bad:
        problems.write(listing := out.with_name(f"{out.stem}_skipped.csv"))
        problems.show()
        log.info("Skipped %d bad record(s); %s lists them.", len(problems), listing)
    return {paths[name]: writer.count for name, writer in writers.items()}


def _refusal(problems: Problems, good: int) -> UserError:
    remedy = f" --skip-bad converts the other {good:,}." if good else ""
    if len(problems) == 1:
        return UserError(problems[0][1] + remedy)
    problems.show()
    return UserError(f"{len(problems):,} bad records, listed above.{remedy} The first is {problems[0][1]}")
