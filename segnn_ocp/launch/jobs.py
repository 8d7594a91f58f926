"""Planning: a command line becomes one checked job, or one for each point of a sweep."""

import re
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..config.files import Config, find_config, read_config, read_sweep, with_overrides
from ..errors import UserError
from ..storage.checkpoint import LATEST, read_checkpoint
from .checking import checked_config


@dataclass(frozen=True)
class RunOptions:
    """fairchem's flags for a run."""

    mode: str
    run_dir: Path
    identifier: str = ""
    timestamp_id: str | None = None
    checkpoint: Path | None = None
    finetune: bool = False
    print_every: int = 10
    amp: bool = False
    cpu: bool = False
    debug: bool = False
    command: Sequence[str] = ()  # as typed, less the flags that pick a run, for the resume command
    run_dir_given: bool = False
    tf32: bool = False
    needs_gpu: bool = False  # SLURM was asked for one


@dataclass(frozen=True)
class Job:
    config: Config
    options: RunOptions
    run_id: str  # used unless the job turns out to resume the run that its checkpoint lies in
    overrides: dict[str, Any]  # from a sweep

    def resume_command(self, checkpoint: Path) -> str:
        swept = [f"--{key}={'null' if value is None else value}" for key, value in self.overrides.items()]
        return shlex.join([*self.options.command, *swept, "--checkpoint", str(checkpoint)])


def safe_name(text: str) -> str:
    """For use in a folder name or a batch script."""
    return re.sub(r"[^\w.+=-]+", "_", text).lstrip(".-")


def new_run_id(identifier: str) -> str:
    """The random part keeps apart runs that start in the same second."""
    return "-".join(filter(None, [time.strftime("%Y-%m-%d-%H-%M-%S"), uuid4().hex[:6], safe_name(identifier)]))


def plan_jobs(config_yml: Path, overrides: dict[str, Any], sweep_yml: Path | None, options: RunOptions) -> list[Job]:
    if options.timestamp_id is not None and options.timestamp_id != safe_name(options.timestamp_id):
        raise UserError("--timestamp-id names a folder: use only letters, digits and . _ + = -")
    if options.finetune and (options.mode != "train" or options.checkpoint is None):
        raise UserError("--finetune needs --mode train and a --checkpoint to start from.")
    path = find_config(config_yml)
    written = with_overrides(read_config(path), overrides)
    points = read_sweep(sweep_yml) if sweep_yml else [{}]
    base_id = options.timestamp_id or new_run_id(options.identifier)
    given = read_checkpoint(options.checkpoint) if options.checkpoint else None
    jobs = []
    for number, point in enumerate(points):
        run_id = f"{base_id}_run{number}" if sweep_yml else base_id
        own = options.run_dir / "checkpoints" / run_id / LATEST
        checkpoint = read_checkpoint(own) if options.mode == "train" and own.exists() else given
        try:
            config = checked_config(with_overrides(written, point), options.mode, path.parent, checkpoint)
        except UserError as error:
            raise UserError(f"{path}{f' with {point}' if point else ''}: {error}") from error
        if options.mode == "train" and checkpoint is None and "freeze_layers" in config["optim"]:
            raise UserError("optim.freeze_layers needs a --checkpoint whose weights it keeps.")
        if options.tf32 and (options.cpu or config["trainer"] == "ocp"):
            raise UserError("--tf32 needs a GPU and `trainer: segnn`.")
        # Jobs of a sweep must not all continue the one run that a checkpoint came from.
        job_options = replace(options, finetune=True) if sweep_yml else options
        jobs.append(Job(config, job_options, run_id, point))
    if options.mode != "train" and given is None:
        raise UserError(f"--mode {options.mode} needs --checkpoint, such as checkpoints/<id>/best_checkpoint.pt.")
    return jobs
