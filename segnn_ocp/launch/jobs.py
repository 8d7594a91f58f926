"""A job: one checked config, with the options and the id of its run."""

import re
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..config.files import Config
from ..config.origin import Origin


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
    imports: Sequence[str] = ()  # beyond the config's
    requeues: bool = False  # at SLURM's time limit


@dataclass(frozen=True)
class Job:
    config: Config
    options: RunOptions
    run_id: str  # used unless the job turns out to resume the run that its checkpoint lies in
    overrides: dict[str, Any]  # from a sweep, and the fold
    origin: Origin | None = None
    # With a checkpoint that can be resumed, `config` has its settings. Other training data show
    # only later.
    fine_tuning_config: Config | None = None
    kept_settings: Sequence[str] = ()
    id_of_all_folds: str | None = None  # with which a whole cross-validation goes on

    @property
    def sweep_point(self) -> dict[str, Any]:
        of_fold = ("dataset.train.folds", "dataset.train.fold") if self.id_of_all_folds else ()
        return {key: value for key, value in self.overrides.items() if key not in of_fold}

    def resume_command(self, checkpoint: Path) -> str:
        if self.id_of_all_folds and self.options.command:
            return shlex.join([*self.options.command, "--timestamp-id", self.id_of_all_folds])
        if self.id_of_all_folds:
            return f"the same call of train(), with timestamp_id={self.id_of_all_folds!r}"
        if not self.options.command:
            return f"the same call of train(), with checkpoint={str(checkpoint)!r}"
        swept = [
            f"--{key}={'null' if value is None else value}" for key, value in self.overrides.items()
        ]
        return shlex.join([*self.options.command, *swept, "--checkpoint", str(checkpoint)])


def safe_name(text: str) -> str:
    """For use in a folder name or a batch script."""
    return re.sub(r"[^\w.+=-]+", "_", text).lstrip(".-")


def new_run_id(identifier: str) -> str:
    """The random part keeps apart runs that start in the same second."""
    return "-".join(
        filter(None, [time.strftime("%Y-%m-%d-%H-%M-%S"), uuid4().hex[:6], safe_name(identifier)])
    )
