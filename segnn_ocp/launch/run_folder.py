"""Where a job starts from and where it writes. No run overwrites another's files unasked."""

import errno
import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from ..data.collection import digests_of_whole_files
from ..errors import UserError
from ..storage.checkpoint import BEST, LATEST, Checkpoint, read_checkpoint
from ..storage.locations import is_shipped_file
from ..training.fingerprints import data_fingerprint, label_fingerprint
from .host import load_host
from .jobs import Job

log = logging.getLogger(__name__)


class Start(NamedTuple):
    run_dir: Path
    run_id: str
    checkpoint: Path | None = None
    resumes: bool = False
    keeps_best: bool = True  # its best score is comparable with those to come


def starting_point(job: Job) -> Start:
    options = job.options
    fresh = Start(options.run_dir, job.run_id, options.checkpoint)
    folder = options.run_dir / "checkpoints" / job.run_id
    given = options.checkpoint
    if options.mode != "train":
        if given and (folder / BEST).exists() and given.resolve().parent != folder.resolve():
            raise UserError(
                f"{job.run_id} is another run than that of {given}; choose another --timestamp-id."
            )
        return fresh
    if (folder / LATEST).exists():
        _require_same_run(job, folder / LATEST)
        return fresh._replace(checkpoint=folder / LATEST, resumes=True)
    results = options.run_dir / "results" / job.run_id
    # A run that was killed ahead of its first full checkpoint has a config and no scores, and may
    # start again.
    if (folder / BEST).exists() and (
        (results / "metrics.json").exists() or not (results / "config.json").exists()
    ):
        raise UserError(
            f"{folder} holds a trained model but no {LATEST} to resume; choose another "
            "--timestamp-id."
        )
    if (
        given is None
        or options.finetune
        or "optimizer" not in (checkpoint := read_checkpoint(given))
    ):
        return fresh
    changed = _changed_split(job, checkpoint)
    if changed == "training":
        log.info("The training data are not those of %s, so its run is not resumed.", given)
        return fresh
    if changed:
        log.info(
            "The validation data are not those of %s, so its run goes on in a new folder.", given
        )
    elif _stays_in_place(job, given):
        return Start(given.parents[2], given.parent.name, given, True)
    return fresh._replace(resumes=True, keeps_best=not changed)


def _stays_in_place(job: Job, checkpoint: Path) -> bool:
    """Unless a flag names another place for it."""
    options = job.options
    if (
        checkpoint.name != LATEST
        or checkpoint.parent.parent.name != "checkpoints"
        or options.timestamp_id
    ):
        return False
    elsewhere = (
        options.run_dir_given and options.run_dir.resolve() != checkpoint.parents[2].resolve()
    )
    return not elsewhere


def _require_same_run(job: Job, latest: Path) -> None:
    checkpoint = read_checkpoint(latest)
    given = job.options.checkpoint
    if changed := _changed_split(job, checkpoint):
        raise UserError(
            f"{latest} is from a run on other {changed} data; choose another --timestamp-id."
        )
    # A requeued job repeats the --checkpoint that it began with. Older runs did not record theirs.
    origin = checkpoint.get("segnn_ocp", {}).get("started_from")
    if given is None or origin is None or origin == str(given.resolve()):
        return
    # The name `metals` moves on to newer models, and a run keeps its own weights in any case.
    if is_shipped_file(Path(origin)) and is_shipped_file(given.resolve()):
        return
    if job.options.finetune or given.resolve() != latest.resolve():
        raise UserError(
            f"the run {job.run_id} exists, and did not start from {given}; choose another "
            "--timestamp-id."
        )


def _changed_split(job: Job, checkpoint: Checkpoint) -> str | None:
    splits = job.config["dataset"]
    state = checkpoint.get("segnn_ocp")
    if state is None:  # fairchem's own trainer records no more than this
        return (
            None
            if checkpoint["config"]["dataset"].get("src") == splits["train"]["src"]
            else "training"
        )
    for split, name in (("train", "training"), ("val", "validation")):
        settings = splits.get(split)
        dataset: Any = (
            load_host().registered("dataset", settings["format"])(settings) if settings else None
        )
        if not state.get("data"):  # version 1 knows only the training labels
            return (
                None
                if label_fingerprint(dataset, list(job.config["outputs"])) == state["fingerprint"]
                else name
            )
        if not _has_fingerprint(dataset, state["data"].get(split), checkpoint["format_version"]):
            return name
    return None


def _has_fingerprint(dataset: Any, stored: str | None, version: int) -> bool:
    if dataset is None or stored is None:
        return dataset is None and stored is None
    with digests_of_whole_files() if version == 2 else nullcontext():
        return data_fingerprint(dataset) == stored


@contextmanager
def claimed(results: Path) -> Iterator[None]:
    """The system drops this lock when the process ends, however it ends, and loader workers do not
    inherit it.
    """
    results.mkdir(parents=True, exist_ok=True)
    with (results / ".lock").open("a") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise UserError(
                    f"the run {results.name} is already running; stop it, or choose another "
                    "--timestamp-id."
                ) from error
            log.warning(
                "%s cannot be locked (%s), so do not start this run twice.", results, error.strerror
            )
        yield
