"""Force data too large for memory, as a folder of LMDBs.

They are converted in parallel, and a stopped job goes on.
"""

import glob
import hashlib
import logging
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...errors import UserError
from ...storage.atomic import remove_leftovers, write_text
from ...storage.text import COMPRESSIONS
from ...structures.structure import Structure
from ..convert import refusal
from ..formats.lmdb_file import LmdbFile, lmdb_writer
from ..formats.names import format_by_name
from ..formats.oc20_frames import references_beside
from ..formats.records import encode
from ..parallel import in_parallel
from .convert import as_atoms
from .options import FrameOptions
from .survey import read_frames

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
    old = sorted(out.iterdir()) if out.is_dir() else []
    if out.is_file() or any(
        path.suffix != ".lmdb" or path.resolve() in map(Path.resolve, files) for path in old
    ):
        raise UserError(f"{out} holds other files than converted frames; choose a new folder.")
    if old and not overwrite:
        raise UserError(f"{out} exists; give --force to replace it.")
    work = _work_folder(out, files, options)
    size = -(-len(files) // _MOST_SHARDS)
    shards = {
        work / f"{start // size:03d}.lmdb": files[start : start + size]
        for start in range(0, len(files), size)
    }
    pending = [(shard, inputs) for shard, inputs in shards.items() if not shard.exists()]
    if len(pending) < len(shards):
        log.info("%d of %d shards were converted before.", len(shards) - len(pending), len(shards))
    for problems in in_parallel(
        partial(_write_shard, options=options, skip_bad=skip_bad), pending, "Converting"
    ):
        for problem in problems:
            log.warning("skipped %s", problem)
    count = sum(len(LmdbFile(shard, frames=True)) for shard in shards)
    (work / "sources").unlink()
    if out.exists():
        shutil.rmtree(out)
    work.rename(out)
    return count


def _work_folder(out: Path, files: list[Path], options: FrameOptions) -> Path:
    """What an earlier try left there is kept only if it came from the same files and options."""
    work = out.absolute().with_name(f".{out.absolute().name}.converting")
    described = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    digest = hashlib.sha256(repr((described, options.model_dump())).encode()).hexdigest()
    if work.exists() and not (
        (work / "sources").exists() and (work / "sources").read_text() == digest
    ):
        shutil.rmtree(work)
    write_text(work / "sources", digest)
    remove_leftovers(work)
    return work


def _write_shard(task: tuple[Path, list[Path]], options: FrameOptions, skip_bad: bool) -> list[str]:
    shard, files = task
    skipped = []
    with lmdb_writer(shard) as writer:
        for path in files:
            frames, problems = read_frames([str(path)], options)
            if problems and not (skip_bad and frames):
                raise refusal(problems, len(frames))
            skipped += [problem for _, problem in problems]
            for frame in frames:
                if any(map(frame.weight_of, ("energy", "forces", "stress"))):
                    writer.add_encoded(_encoded(frame), len(frame.numbers))
    return skipped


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
