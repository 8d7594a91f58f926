"""`train`."""

import json
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..data.sources import Sources, listed, stored
from ..errors import UserError, nearest
from ..launch.jobs import Job, RunOptions
from ..launch.planning import plan_jobs
from ..launch.ranks import run_on_this_machine
from ..launch.sbatch import Resources
from ..launch.slurm import submit as submit_jobs
from ..models.imports import located
from ..results.folds import fold_table
from ..storage.checkpoint import BEST
from ..storage.locations import checkpoint_path
from .arguments import Imports, as_list, as_path, public, require_positive
from .process import borrowed_process
from .run import Run

MODES = ("train", "validate", "predict", "run-relaxations")


@public
def train(
    config: str | Path | Mapping[str, Any],
    *,
    train: Sources | None = None,
    val: Sources | None = None,
    test: Sources | None = None,
    overrides: Mapping[str, Any] | None = None,
    run_dir: str | Path | None = None,
    mode: str = "train",
    checkpoint: str | Path | None = None,
    finetune: bool = False,
    identifier: str = "",
    timestamp_id: str | None = None,
    seed: int | None = None,
    imports: Imports = (),
    print_every: int = 10,
    amp: bool = False,
    tf32: bool = False,
    cpu: bool = False,
    debug: bool = False,
    sweep_yml: str | Path | None = None,
    num_gpus: int | None = None,
    submit: bool = False,
    dry_run: bool = False,
    num_nodes: int | None = None,
    logdir: str | Path | None = None,
    slurm_partition: str | None = None,
    slurm_account: str | None = None,
    slurm_qos: str | None = None,
    slurm_mem: int | None = None,
    slurm_timeout: float | None = None,
    command: Sequence[str] = (),
    folds: int | None = None,
) -> Any:
    """Train a model with fairchem's trainer, as `python main.py --mode train` does.

    An interrupt saves the run before it reaches you. Logging, signals and random states are left as
    they were.

    Args:
        config: a YAML file of your own, a shipped one such as "configs/is2re/small.yml", or a
            dictionary.
        train, val, test: `Atoms` in Å, files or folders, in place of the config's. The labels of
            `Atoms` are in their `info`, `arrays` or calculator, in eV. They are saved under
            `run_dir/inputs`, for ranks and resumes.
        overrides: values by dotted key, such as `{"optim.max_epochs": 2}`.
        run_dir: where `checkpoints/`, `results/` and `logs/` go; by default the working folder.
        mode: or "validate", "predict" or "run-relaxations", which need a `checkpoint`.
        checkpoint: to resume, to fine-tune, or to use in another mode; "metals" is the shipped
            model.
        finetune: start a new schedule even if the checkpoint could be resumed.
        identifier: a name to append to the run's id.
        timestamp_id: the run's id. A run of that id is resumed.
        seed: by default the config's, or else 0.
        imports: your files or modules that register parts, beyond the config's.
        print_every: steps between points in the logger.
        amp, tf32: compute the large matrix products in bfloat16, or in TF32.
        cpu: use no GPU.
        debug: write no files.
        sweep_yml: run a job for each point of this sweep.
        num_gpus: ranks on each node, also on CPUs. A script then needs
            `if __name__ == "__main__":`.
        submit, dry_run: queue the job on SLURM, or only check it and make the batch script.
        num_nodes, logdir, slurm_partition, slurm_account, slurm_qos: as in `sbatch`.
        slurm_mem, slurm_timeout: GB for each node, and hours until the job saves and requeues
            itself.
        command: the command line behind this call, which the run records and shows when it is
            stopped.
        folds: cross-validate: cut the training data into this many parts, and run a job that tests
            on each. Their checkpoints form an ensemble.

    Returns:
        A `Run`, with the best `checkpoint`'s path and the `metrics`. For a sweep or for folds, a
        list of them.

    >>> systems = ase.io.read("mine.extxyz", ":")
    >>> run = segnn_ocp.train(  # doctest: +ELLIPSIS
    ...     "configs/is2re/small.yml",
    ...     train=systems[:-4],
    ...     val=systems[-4:],
    ...     overrides={"optim.max_epochs": 1},
    ... )
    val  energy_mae ...
    >>> run.checkpoint.name, run.metrics["val"]["energy_mae"] > 0
    ('best_checkpoint.pt', True)
    """
    if mode not in MODES:
        raise UserError(f"unknown mode {mode!r}; {nearest(str(mode), MODES)}")
    require_positive(
        int, print_every=print_every, num_gpus=num_gpus, num_nodes=num_nodes, slurm_mem=slurm_mem
    )
    require_positive(int, folds=folds)
    require_positive(float, slurm_timeout=slurm_timeout)
    folder = (as_path("run_dir", run_dir) or Path()).absolute()
    start = as_path("checkpoint", checkpoint)
    options = RunOptions(
        mode=mode,
        run_dir=folder,
        run_dir_given=run_dir is not None,
        identifier=str(identifier),
        timestamp_id=None if timestamp_id is None else str(timestamp_id),
        checkpoint=start and checkpoint_path(start).absolute(),
        finetune=finetune,
        print_every=print_every,
        amp=amp,
        tf32=tf32,
        cpu=cpu,
        debug=debug,
        command=command,
        imports=[located(name) for name in as_list(imports)],
    )
    log_dir = as_path("logdir", logdir)
    resources = Resources(
        nodes=num_nodes,
        ranks_per_node=num_gpus,
        hours=slurm_timeout,
        memory_gb=slurm_mem,
        partition=slurm_partition,
        account=slurm_account,
        qos=slurm_qos,
        log_dir=(log_dir or folder / "logs").absolute(),
    )
    changes = _plain("overrides", {} if overrides is None else overrides)
    if seed is not None:
        changes |= _plain("seed", {"seed": seed})
    _check_slurm_options(resources, changes, log_dir, queued=submit or dry_run)
    with borrowed_process(), ExitStack() as stack:
        leaves_no_files = dry_run or (debug and not submit)
        inputs = (
            Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if leaves_no_files
            else folder / "inputs"
        )
        for split, sources in (("train", train), ("val", val), ("test", test)):
            if sources is not None:
                _set_source(changes, split, sources, inputs, mode)
        source: Any = (
            _plain("config", config)
            if isinstance(config, Mapping)
            else as_path("config", config or "")
        )
        jobs = plan_jobs(source, changes, as_path("sweep_yml", sweep_yml), options, folds)
        if submit or dry_run:
            text = submit_jobs(jobs, resources, dry_run)
            runs = [_run_of(job, folder / "results" / job.run_id, text) for job in jobs]
        else:
            runs = [_run_here(job, num_gpus) for job in jobs]
            if folds and not debug:
                _show_folds(jobs, runs, folds)
    return runs if sweep_yml or folds else runs[0]


def _run_here(job: Job, ranks: int | None) -> Run:
    if job.sweep_point:
        print(f"Sweep point {job.sweep_point}", flush=True)
    return _run_of(job, run_on_this_machine(job, ranks))


def _show_folds(jobs: list[Job], runs: list[Run], folds: int) -> None:
    for first in range(0, len(runs), folds):
        point = jobs[first].sweep_point
        print(f"\nCross-validation{f' of {point}' if point else ''}:")
        print(fold_table([run.results for run in runs[first : first + folds]]), end="")
        pattern = re.sub(r"\d+$", "*", runs[first].id)
        print(f"Ensemble: {runs[first].checkpoint.parents[1] / pattern / BEST}", flush=True)


def _run_of(job: Job, results: Path, submission: str = "") -> Run:
    given = None if job.options.mode == "train" else job.options.checkpoint
    checkpoint = given or results.parents[1] / "checkpoints" / results.name / BEST
    return Run(results.name, checkpoint, results, job.overrides, submission)


def _plain(name: str, settings: Any) -> dict[str, Any]:
    """A copy as YAML would give it, since checkpoints hold only plain values."""

    def plain_value(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise UserError(
            f"{name} can hold numbers, texts, paths, lists and dictionaries, but not {value!r}."
        )

    if not isinstance(settings, Mapping):
        raise UserError(f"{name} must be a dictionary, not {settings!r}.")
    return json.loads(json.dumps(settings, default=plain_value))


def _set_source(
    changes: dict[str, Any], split: str, sources: Sources, folder: Path, mode: str
) -> None:
    key = (
        "dataset.relax.src"
        if mode == "run-relaxations" and split == "test"
        else f"dataset.{split}.src"
    )
    if key in changes:
        raise UserError(f"give either {split}= or the override {key}.")
    given = list(listed(sources))
    if not given:
        raise UserError(f"{split} holds no structures.")
    paths = [os.fspath(source) for source in given if isinstance(source, str | os.PathLike)]
    in_memory: list[Atoms] = [
        source for source in given if not isinstance(source, str | os.PathLike)
    ]
    if in_memory:
        paths.append(str(stored(in_memory, folder, split)))
    changes[key] = paths[0] if len(paths) == 1 else paths


def _check_slurm_options(
    resources: Resources, overrides: dict[str, Any], log_dir: Path | None, queued: bool
) -> None:
    flags = {"time": "--slurm-timeout", "nodes": "--num-nodes"}
    given = {
        flags.get(key, f"--slurm-{key}"): key
        for key in resources.options()
        if key != "ntasks_per_node"
    }
    for flag, key in given.items():
        if f"slurm.{key}" in overrides:
            raise UserError(f"give either {flag} or --slurm.{key}.")
    if queued:
        return
    if (resources.nodes or 1) > 1:
        raise UserError(
            "--num-nodes needs --submit; torchrun and srun take their own count of nodes."
        )
    idle = [flag for flag in given if flag != "--num-nodes"] + [
        f"--{key}" for key in overrides if key.startswith("slurm.")
    ]
    if idle or log_dir:
        raise UserError(f"{min(idle, default='--logdir')} needs --submit.")
