"""Users' structure files to IS2RE data sets."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..console import progress
from ..errors import UserError, some
from ..storage.extxyz import write_extxyz
from ..storage.outputs import Outputs
from ..structures.anomalies import faults_of_relaxation, known_adsorbate
from ..structures.neighbors import check_geometry
from ..structures.roles import RoleTally, Selection, as_selection, for_storage
from ..structures.roles.slab import Slab
from ..structures.structure import Structure
from .files import find_files
from .formats.lmdb_file import write_lmdb
from .formats.records import LABEL_KEY
from .labels import Labeller, group_value, warn_if_total_energies
from .problems import Problems, claim_listing, warn_of_repeated_ids
from .reader import read_records
from .sources import Companions, files_of_slabs

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """Shares of the groups for validation and test. With no key, each structure is a group."""

    val: float
    test: float = 0.0
    key: str | None = None
    seed: int = 0

    def assign(self, groups: list[str]) -> list[str]:
        """Groups are shuffled by a hash, so the result does not depend on the order of
        the files.
        """
        order = sorted(
            set(groups), key=lambda group: hashlib.sha256(f"{self.seed}/{group}".encode()).digest()
        )
        counts = {
            name: max(round(share * len(order)), 1)
            for name, share in (("val", self.val), ("test", self.test))
            if share
        }
        if sum(counts.values()) >= len(order):
            raise UserError(
                f"{len(order)} group(s) of {self.key or 'structures'} are too few for that split."
            )
        held_out = dict(
            zip(order, [name for name, count in counts.items() for _ in range(count)], strict=False)
        )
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
    skip_anomalies: bool = False,
) -> dict[Path, int]:
    """Write `out`, or with a split `<out>_train.lmdb` and so on.

    Returns each file's count of systems.
    """
    check_output(out, split, overwrite=True)
    problems = Problems()

    def prepared(structure: Structure) -> Structure:
        check_geometry(labeller.require(structure) if labeller else structure)
        if not keep_tags:
            structure = for_storage(
                replace(structure, companions=companions), as_selection(adsorbate)
            )
        return structure

    files, read = (
        (labeller.files(sources), labeller.records)
        if labeller
        else (find_files(sources), read_records)
    )
    companions = Companions(files)
    good = (structure for path in files for structure in problems.sift(path, read(path), prepared))
    tables = [labeller.table, labeller.references] if labeller else []
    inputs = [*files, *tables, *files_of_slabs(adsorbate)]
    with converting(inputs, out, split, overwrite, skip_bad):
        structures = list(progress(good, "Reading", "systems"))
        return write_converted(
            structures, problems, some(sources, 1), out, split, skip_bad, skip_anomalies
        )


@contextmanager
def converting(
    inputs: Iterable[Any], out: Path, split: Split | None, overwrite: bool, skip_bad: bool
) -> Iterator[None]:
    """Claims the files that a conversion writes, for as long as it takes."""
    paths = output_paths(out, split, overwrite=True)
    with Outputs(inputs) as outputs:
        outputs.claim(*paths.values())
        output_paths(out, split, overwrite)
        claim_listing(outputs, out, skip_bad, is_rerun=any(map(Path.exists, paths.values())))
        yield
    # They are not deleted, since a user may have given a data set of their own such a name.
    parts = output_paths(out, Split(val=1, test=1), overwrite=True)
    others = [path for name, path in parts.items() if name not in paths and path.exists()]
    if others and parts["train"].exists():
        log.warning(
            "%s is not from this conversion. If an earlier split left it, delete it: its "
            "structures may now be in %s.",
            *(" and ".join(map(str, others)), next(iter(paths.values()))),
        )


def check_output(out: Path, split: Split | None, overwrite: bool) -> None:
    if out.suffix.lower() not in (".lmdb", ".extxyz"):
        raise UserError(f"--out must end in .lmdb or .extxyz, not {out.name}.")
    output_paths(out, split, overwrite)


def write_converted(
    structures: list[Structure],
    problems: Problems,
    origin: str,
    out: Path,
    split: Split | None,
    skip_bad: bool,
    skip_anomalies: bool,
) -> dict[Path, int]:
    if problems and not (skip_bad and structures):
        raise refusal(problems, len(structures))
    if not structures:
        raise UserError(f"{origin} holds no adsorbate on a surface.")
    paths = output_paths(out, split, overwrite=True)
    structures = _checked_relaxations(structures, skip_anomalies)
    if tally := RoleTally(structures):
        log.info("Adsorbate: %s.", tally)
    warn_of_repeated_ids((s.id for s in structures), origin)
    warn_if_total_energies(np.array([s.label for s in structures if s.label is not None]), origin)
    destinations = [""] * len(structures)
    if split:
        destinations = split.assign(
            [group_of(structure, split.key or "id") for structure in structures]
        )
    for name, path in paths.items():
        of_split = [s for s, to in zip(structures, destinations, strict=True) if to == name]
        if out.suffix.lower() == ".lmdb":
            write_lmdb(path, of_split)
        else:
            write_extxyz(path, map(_as_atoms, of_split))
    if skip_bad:
        problems.list_beside(out)
    return {path: destinations.count(name) for name, path in paths.items()}


def _as_atoms(structure: Structure) -> Atoms:
    atoms = structure.to_atoms()
    names = {
        key: str(structure.info[key]) for key in ("slab", "adsorbate") if key in structure.info
    }
    atoms.info = {"sid": structure.id, **names}
    if structure.label is not None:
        atoms.info[LABEL_KEY] = structure.label
    if structure.relaxed_positions is not None:
        atoms.arrays["pos_relaxed"] = structure.relaxed_positions
    return atoms


def _checked_relaxations(structures: list[Structure], skip: bool) -> list[Structure]:
    faults = list(map(faults_of_relaxation, structures))
    for fault in dict.fromkeys(fault for its_faults in faults for fault in its_faults):
        names = [
            s.id for s, its_faults in zip(structures, faults, strict=True) if fault in its_faults
        ]
        fate = "They are left out" if skip else "--skip-anomalies leaves them out"
        log.warning("%d relaxation(s) ended %s: %s. %s.", len(names), fault, some(names, 8), fate)
    kept = [
        structure
        for structure, its_faults in zip(structures, faults, strict=True)
        if not (skip and its_faults)
    ]
    if not kept:
        raise UserError("every relaxation has an anomaly, so nothing is left to write.")
    return kept


def group_of(structure: Structure, key: str) -> str:
    """Without a key called `slab`, slabs of one formula and area count as one, so that none is on
    both sides.
    """
    if key != "slab" or key in structure.info:
        return str(group_value(structure, key))
    adsorbate = known_adsorbate(structure)
    support = np.ones(len(structure.numbers), bool) if adsorbate is None else ~adsorbate
    slab = Slab(structure, support)
    return (
        f"{np.bincount(structure.numbers[support]).tolist()} "
        f"{0 if slab.axis is None else round(slab.area)}"
    )


def output_paths(out: Path, split: Split | None, overwrite: bool) -> dict[str, Path]:
    """By the name of the split, or without one under the empty name."""
    shares = {"train": 1, "val": split.val, "test": split.test} if split else {"": 1}
    paths = {
        name: out.with_stem(f"{out.stem}_{name}") if name else out
        for name, share in shares.items()
        if share
    }
    for path in paths.values():
        if path.exists() and not overwrite:
            raise UserError(f"{path} exists; give --force to replace it.")
    return paths


def refusal(problems: Problems, good: int) -> UserError:
    remedy = f" --skip-bad converts the other {good:,}." if good else ""
    if len(problems) == 1:
        return UserError(problems[0][1] + remedy)
    problems.show()
    return UserError(
        f"{len(problems):,} bad records, listed above.{remedy} The first is {problems[0][1]}"
    )
