"""Force data too large for memory, as a folder of LMDBs.

They are converted in parallel, and a stopped job goes on.
"""

import glob
import hashlib
import json
import logging
import re
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import UserError, some
from ...storage.atomic import remove_leftovers, write_json, write_text
from ...storage.outputs import Outputs
from ...storage.signals import uninterrupted
from ...storage.text import COMPRESSIONS
from ...structures.structure import Structure
from ..convert import refusal
from ..formats import cp2k
from ..formats.lmdb_file import LmdbFile, lmdb_writer
from ..formats.names import format_by_name
from ..formats.oc20_frames import references_beside
from ..formats.records import encode
from ..parallel import in_parallel
from ..problems import Problems, claim_listing
from .convert import as_atoms
from .options import FrameOptions
from .survey import frames_in

log = logging.getLogger(__name__)
_MOST_SHARDS = 128  # each is an open file in every loader
_MOST_OC20_FILES = 50  # of 5,000 frames each, which take 80 MB in memory
_LARGE_TEXT = 2e9  # bytes
_REMEDY = (
    "Convert them once with `segnn-ocp convert SRC --forces --out FOLDER`, and train on that "
    "folder."
)


def check_fit_for_memory(sources: Sequence[str]) -> None:
    """Every rank holds all that is not an LMDB, at about twice the size of its text."""
    named = [
        Path(match) for source in sources for match in glob.glob(source, recursive=True) or [source]
    ]
    files = [file for path in named for file in (path.rglob("*") if path.is_dir() else [path])]
    texts = [file for file in files if format_by_name(file) == "extxyz" and file.is_file()]
    if len(texts) > _MOST_OC20_FILES and references_beside(texts[0]):
        raise UserError(
            f"OC20's {len(texts):,} files would take about {0.08 * len(texts):.0f} GB in each "
            f"rank.\n{_REMEDY}"
        )
    size = sum(
        file.stat().st_size * (5 if file.suffix.lower() in COMPRESSIONS else 1) for file in texts
    )
    if size > _LARGE_TEXT:
        log.warning(
            "these frames will take about %.0f GB in each rank. %s", 2 * size / 1e9, _REMEDY
        )


def convert_to_shards(
    sources: Sequence[str], out: Path, options: FrameOptions, overwrite: bool, skip_bad: bool
) -> int:
    """`out` appears when all is done. Returns the count of frames."""
    files = options.labeller().files(sources)
    options.refuse_unused(files)
    folder = out.resolve()  # it may be a link to a larger disk
    with Outputs(files) as outputs:
        outputs.reserve(folder, is_folder=True)
        is_rerun = _holds_shards(out, files)
        if is_rerun and not overwrite:
            raise UserError(f"{out} exists; give --force to replace it.")
        claim_listing(outputs, out.absolute(), skip_bad, is_rerun)
        work = _work_folder(folder, files, options)
        count, problems = _convert(files, work, options, skip_bad)
        if problems:
            problems.list_beside(out.absolute())
        _holds_shards(out, files)  # hours may have passed
        with uninterrupted():
            _replace(folder, work)
    return count


def _holds_shards(folder: Path, inputs: list[Path]) -> bool:
    """Anything else in it is refused."""
    old = sorted(folder.iterdir()) if folder.is_dir() else []
    if taken := set(map(Path.resolve, old)).intersection(map(Path.resolve, inputs)):
        raise UserError(f"{min(taken)} is also an input; choose another folder.")
    if foreign := [path.name for path in old if not _is_shard(path)]:
        raise UserError(
            f"{folder} holds other files than converted frames ({some(foreign, 3)}); choose a "
            "new folder."
        )
    return bool(old)


def _is_shard(path: Path) -> bool:
    if not re.fullmatch(r"\d{3}\.lmdb", path.name):
        return False
    try:
        records = LmdbFile(path, frames=True)
        return bool(records.checksum) and not {"energy", "forces", "stress"}.isdisjoint(
            records[0].info
        )
    except UserError:
        return False


def _work_folder(out: Path, files: list[Path], options: FrameOptions) -> Path:
    """What an earlier try left there is kept only if it came from the same files and options."""
    work = out.with_name(f".{out.name}.converting")
    read = [each for path in files for each in (path, *cp2k.files_beside(path))]
    described = [(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in read]
    digest = hashlib.sha256(repr((described, options.model_dump())).encode()).hexdigest()
    if work.exists() and not (
        (work / "sources").exists() and (work / "sources").read_text() == digest
    ):
        shutil.rmtree(work)
    write_text(work / "sources", digest)
    remove_leftovers(work)
    return work


def _convert(
    files: list[Path], work: Path, options: FrameOptions, skip_bad: bool
) -> tuple[int, Problems]:
    """A shard is done once its summary lies beside it."""
    size = -(-len(files) // _MOST_SHARDS)
    shards = {
        work / f"{start // size:03d}.lmdb": files[start : start + size]
        for start in range(0, len(files), size)
    }
    pending = [task for task in shards.items() if not task[0].with_suffix(".json").exists()]
    if len(pending) < len(shards):
        log.info("%d of %d shards were converted before.", len(shards) - len(pending), len(shards))
    write_shard = partial(_write_shard, options=options, skip_bad=skip_bad)
    list(in_parallel(write_shard, pending, "Converting"))
    summaries = [json.loads(shard.with_suffix(".json").read_bytes()) for shard in shards]
    count = sum(summary["frames"] for summary in summaries)
    problems = Problems((Path(path), why) for each in summaries for path, why in each["skipped"])
    if problems and not (skip_bad and count):
        raise refusal(problems, count)
    if not count:
        raise UserError("there is no frame with a label to learn.")
    return count, problems


def _write_shard(task: tuple[Path, list[Path]], options: FrameOptions, skip_bad: bool) -> None:
    shard, files = task
    skipped = []
    with lmdb_writer(shard) as writer:
        for path in files:
            frames, problems = frames_in([path], options)
            if problems and not skip_bad:
                raise refusal(problems, len(frames))
            skipped += [(str(source), why) for source, why in problems]
            for frame in frames:
                if any(map(frame.weight_of, ("energy", "forces", "stress"))):
                    writer.add_encoded(_encoded(frame), len(frame.numbers))
    if not writer.count:
        shard.unlink()
    write_json(shard.with_suffix(".json"), {"frames": writer.count, "skipped": skipped})


def _replace(folder: Path, work: Path) -> None:
    """At no time does the folder hold shards of two runs, or some of one run's."""
    for path in work.iterdir():
        if path.suffix != ".lmdb":
            path.unlink()
    old = work.with_suffix(".replaced")
    shutil.rmtree(old, ignore_errors=True)
    if folder.exists():
        folder.rename(old)
    work.rename(folder)
    shutil.rmtree(old, ignore_errors=True)


def _encoded(frame: Structure) -> bytes:
    """With the names of fairchem's own S2EF records."""
    atoms = as_atoms(frame, 0)
    fields: dict[str, Any] = {**atoms.info, **atoms.calc.results}
    del fields["sid"], fields["trajectory"]
    system, _, step = frame.id.partition("_")
    if system.isdecimal() and step.isdecimal() and frame.id == f"{int(system)}_{int(step)}":
        fields |= {"sid": int(system), "fid": int(step)}
    plain = {
        name: value.item() if getattr(value, "ndim", 1) == 0 else value
        for name, value in fields.items()
    }
    return encode(replace(frame, label=None, relaxed_positions=None), **plain)
