"""Planning: a command line becomes one checked job, or one for each sweep point and fold."""

import logging
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.checking import checked_config
from ..config.files import (
    Config,
    find_config,
    read_config,
    read_sweep,
    with_includes,
    with_overrides,
)
from ..config.origin import edited_keys, origin_from_command, origin_of
from ..config.stored_settings import kept_settings, with_stored_settings
from ..console import logging_at
from ..errors import UserError
from ..results.folds import fold_id
from ..results.run_files import recorded_command, results_folder
from ..storage.checkpoint import LATEST, Checkpoint, read_checkpoint
from .host import Catalogue
from .jobs import Job, RunOptions, new_run_id, safe_name


def plan_jobs(
    config_yml: Path | Config,
    overrides: dict[str, Any],
    sweep_yml: Path | None,
    options: RunOptions,
    folds: int | None = None,
) -> list[Job]:
    """`config_yml` may also be the config itself."""
    if options.timestamp_id is not None and options.timestamp_id != safe_name(options.timestamp_id):
        raise UserError("--timestamp-id names a folder: use only letters, digits and . _ + = -")
    if options.finetune and (options.mode != "train" or options.checkpoint is None):
        raise UserError("--finetune needs --mode train and a --checkpoint to start from.")
    if folds is not None and (options.mode != "train" or folds < 2):
        raise UserError("--folds needs --mode train, and two folds or more.")
    if folds and overrides.keys() & {"dataset.train.fold", "dataset.train.folds"}:
        raise UserError("give either --folds, or dataset.train.fold and dataset.train.folds.")
    source = config_yml if isinstance(config_yml, dict) else find_config(config_yml)
    folder = source.parent if isinstance(source, Path) else Path()
    written = with_overrides(
        read_config(source) if isinstance(source, Path) else with_includes(source, folder),
        overrides,
    )
    if options.imports:
        in_config = written.get("imports") or []
        written["imports"] = [
            *(in_config if isinstance(in_config, list) else [in_config]),
            *options.imports,
        ]
    origin = origin_of(source, folder)
    base_id = options.timestamp_id or new_run_id(options.identifier)
    if (
        sweep_yml or folds
    ):  # these jobs must not all continue the one run that a checkpoint came from
        options = replace(options, finetune=True)
    jobs = []
    for run_id, point in _points(base_id, sweep_yml, folds).items():
        unchecked = Job(with_overrides(written, point), options, run_id, point, origin)
        if folds:
            unchecked = replace(unchecked, id_of_all_folds=base_id)
        jobs.append(
            _checked(
                unchecked,
                {*overrides, *point},
                folder,
                source if isinstance(source, Path) else "config",
            )
        )
    if options.mode != "train" and options.checkpoint is None:
        raise UserError(
            f"--mode {options.mode} needs --checkpoint, such as "
            "checkpoints/<id>/best_checkpoint.pt."
        )
    return jobs


def _points(base_id: str, sweep_yml: Path | None, folds: int | None) -> dict[str, dict[str, Any]]:
    """Each job's own overrides, by the id of its run."""
    points: dict[str, dict[str, Any]] = {base_id: {}}
    if sweep_yml:
        points = {f"{base_id}_run{n}": point for n, point in enumerate(read_sweep(sweep_yml))}
    if not folds:
        return points
    return {
        fold_id(run_id, fold): {**point, "dataset.train.folds": folds, "dataset.train.fold": fold}
        for run_id, point in points.items()
        for fold in range(1, folds + 1)
    }


def _checked(job: Job, typed: set[str], folder: Path, name: object) -> Job:
    options = job.options
    written = job.config
    latest = options.run_dir / "checkpoints" / job.run_id / LATEST
    given = read_checkpoint(options.checkpoint) if options.checkpoint else None
    has_begun = options.mode == "train" and latest.exists()
    path, checkpoint = (
        (latest, read_checkpoint(latest)) if has_begun else (options.checkpoint, given)
    )

    def check(config: Config) -> Config:
        return checked_config(config, options.mode, folder, checkpoint, Catalogue())

    may_resume = has_begun or (
        options.mode == "train" and not options.finetune and "optimizer" in (given or ())
    )
    edited = _edited_since(job, path, checkpoint) if may_resume and path and checkpoint else None
    try:
        if edited is None or checkpoint is None:
            job = replace(job, config=check(written))
        else:
            resumed = with_stored_settings(written, checkpoint, typed | edited, folder)
            job = replace(job, config=check(resumed), kept_settings=kept_settings(written, resumed))
            if not has_begun:
                with suppress(UserError), _without_warnings():
                    job = replace(job, fine_tuning_config=check(written))
    except UserError as error:
        point = f" with {job.sweep_point}" if job.sweep_point else ""
        raise UserError(f"{name}{point}: {error}") from error
    if options.mode == "train" and checkpoint is None and "freeze_layers" in job.config["optim"]:
        raise UserError("optim.freeze_layers needs a --checkpoint whose weights it keeps.")
    if options.tf32 and (options.cpu or job.config["trainer"] == "ocp"):
        raise UserError("--tf32 needs a GPU and `trainer: segnn`.")
    return job


def _edited_since(job: Job, path: Path, checkpoint: Checkpoint) -> set[str] | None:
    """None if all of the config is new."""
    assert job.origin is not None
    before = checkpoint.get("segnn_ocp", {}).get("settings_origin")
    return edited_keys(
        job.origin,
        before or origin_from_command(job.origin, recorded_command(results_folder(path))),
    )


def _without_warnings() -> AbstractContextManager[None]:
    """A second check of nearly the same config would give the same warnings again."""
    return logging_at(logging.ERROR, "segnn_ocp.config")
