"""Running one job on this rank."""

import copy
import logging
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from fairchem.core.common import distutils

from ..errors import UserError
from ..storage.atomic import atomic_path, remove_leftovers, write_json
from ..storage.checkpoint import Checkpoint, read_checkpoint
from .checkpoints import BEST, LATEST
from .collective import on_master
from .compat import registered
from .config import import_adapters
from .jobs import Job
from .run_state import LabelStatistics
from .stock import run_stock_trainer
from .stopping import Stopped
from .summary import conclude
from .trainer import SEGNNTrainer

log = logging.getLogger(__name__)


def trainer_arguments(job: Job, local_rank: int) -> dict[str, Any]:
    config, options = copy.deepcopy(job.config), job.options
    sections = ("task", "model", "outputs", "dataset", "loss_functions", "evaluation_metrics", "logger", "seed")
    return {
        **{name: config[name] for name in sections},
        "optimizer": config["optim"],
        "identifier": options.identifier,
        "timestamp_id": job.run_id,
        "run_dir": str(options.run_dir),
        "local_rank": local_rank,
        "is_debug": options.debug,
        "print_every": options.print_every,
        "amp": options.amp,
        "cpu": options.cpu,
    }


def run_job(job: Job, local_rank: int = 0) -> None:
    """Raises `Stopped` after saving, if a signal asked for it."""
    import_adapters(job.config)
    registered("model", job.config["model"]["name"])
    start, resumes = on_master(lambda: _starting_point(job))
    if resumes and start.parent.parent.name == "checkpoints" and job.options.timestamp_id is None:
        job = replace(job, run_id=start.parent.name, options=replace(job.options, run_dir=start.parents[2]))
    job = replace(job, run_id=on_master(lambda: _prepare_folders(job)))
    checkpoint = read_checkpoint(start) if start else None
    if job.config["trainer"] == "ocp":
        run_stock_trainer(trainer_arguments(job, local_rank), job.options.mode, checkpoint, resumes)
        return

    trainer = SEGNNTrainer(**trainer_arguments(job, local_rank))
    try:
        if job.options.mode == "train":
            _train(trainer, job, start, checkpoint, resumes)
        elif checkpoint is not None:
            trainer.load_weights(checkpoint)
        with trainer.stop_request.listening():
            conclude(trainer)
    except Stopped as stop:
        latest = trainer.checkpoint_path(LATEST)
        if latest.exists():
            log.info("Stopped by %s; saved at step %d. Resume with:", stop.signal.name, trainer.step)
            log.info("  %s", job.resume_command(latest))
        raise
    finally:
        if trainer.logger is not None:
            trainer.logger.close()


def _starting_point(job: Job) -> tuple[Any, bool]:
    """The checkpoint to start from, if any, and whether its run goes on."""
    options = job.options
    own = options.run_dir / "checkpoints" / job.run_id / LATEST
    if options.mode != "train":
        return options.checkpoint, False
    start = own if own.exists() else options.checkpoint
    if start is None or (options.finetune and start != own):
        return start, False
    checkpoint = read_checkpoint(start)
    if "optimizer" not in checkpoint:
        return start, False
    same_data = _same_training_data(job, checkpoint)
    if start == own and not same_data:
        raise UserError(f"{own} is from a run on other training data; choose another --timestamp-id.")
    return start, same_data


def _same_training_data(job: Job, checkpoint: Checkpoint) -> bool:
    settings = job.config["dataset"]["train"]
    if "segnn_ocp" not in checkpoint:
        return checkpoint["config"]["dataset"].get("src") == settings["src"]
    dataset = registered("dataset", settings["format"])(settings)
    return (
        LabelStatistics.of(dataset, list(job.config["outputs"])).fingerprint == checkpoint["segnn_ocp"]["fingerprint"]
    )


def _prepare_folders(job: Job) -> str:
    """Returns the run id, which rank 0 decides for all."""
    for kind in ("checkpoints", "results") if job.options.mode == "train" else ():
        remove_leftovers(job.options.run_dir / kind / job.run_id)
    return job.run_id


def _train(trainer: SEGNNTrainer, job: Job, start: Path, checkpoint: Checkpoint | None, resumes: bool) -> None:
    if checkpoint is not None and resumes:
        trainer.load_checkpoint(str(start), checkpoint)
        if not on_master(lambda: _bring_best(start.with_name(BEST), trainer.checkpoint_path(BEST), job)):
            trainer.best_val_metric = None
        log.info("Resuming %s at step %d.", start, trainer.step)
    elif checkpoint is not None:
        trainer.load_weights(checkpoint)
        log.info("Fine-tuning from %s, with a new optimiser and schedule.", start)
    if not job.options.debug:
        record = {"command": list(job.options.command), "sweep": job.overrides, **job.config}
        on_master(lambda: write_json(Path(trainer.config["cmd"]["results_dir"], "config.json"), record))
    log.info(
        "Run %s: %s with %s parameters on %s, %s training samples, %d epochs of %d steps.",
        job.run_id,
        job.config["model"]["name"],
        f"{sum(p.numel() for p in trainer.model.parameters()):,}",
        f"{distutils.get_world_size()} x {'CPU' if trainer.cpu else torch.cuda.get_device_name(trainer.device)}",
        f"{len(trainer.train_sampler.indices):,}",
        job.config["optim"]["max_epochs"],
        len(trainer.train_loader),
    )
    trainer.train()
    if trainer.checkpoint_path(BEST).exists():
        trainer.load_weights(read_checkpoint(trainer.checkpoint_path(BEST)))
    else:  # nothing was validated, so the last weights stand as the best
        trainer.write(BEST, training_state=False)


def _bring_best(source: Path, target: Path, job: Job) -> bool:
    """A run that resumes in a new folder takes its best checkpoint along. Says whether it has one."""
    if source.exists() and not target.exists() and not job.options.debug:
        with atomic_path(target) as scratch:
            shutil.copyfile(source, scratch)
    return target.exists()
