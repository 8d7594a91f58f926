"""Running one job on this rank."""

import copy
import logging
import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ..config.checking import import_adapters
from ..data.collection import reading_once
from ..launch.jobs import Job
from ..launch.run_folder import Start, claimed, starting_point
from ..launch.stopping import Stopped
from ..storage.atomic import atomic_path, remove_leftovers, write_json
from ..storage.checkpoint import BEST, LATEST, Checkpoint, read_checkpoint, write_checkpoint
from ..training.collective import on_master, world_size
from ..trust.judging import warn_of_no_uncertainty
from .optional_stress import with_optional_stress
from .relaxations import run_relaxations
from .stock import run_stock_trainer
from .summary import conclude
from .trainer import SEGNNTrainer

log = logging.getLogger(__name__)


def trainer_arguments(job: Job, local_rank: int) -> dict[str, Any]:
    config = copy.deepcopy(job.config)
    options = job.options
    sections = (
        "task",
        "model",
        "outputs",
        "dataset",
        "loss_functions",
        "evaluation_metrics",
        "logger",
        "seed",
    )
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


@reading_once()
def run_job(job: Job, local_rank: int = 0) -> Path:
    """Returns the results' folder. Raises `Stopped` after saving, if a signal asked for it."""
    import_adapters(job.config)
    start = on_master(lambda: starting_point(job))
    job = replace(job, run_id=start.run_id, options=replace(job.options, run_dir=start.run_dir))
    if not start.resumes:
        job = replace(job, config=job.fine_tuning_config or job.config)
    elif job.kept_settings:
        log.info(
            "The resumed run keeps its own %s. To change one, give it as a flag.",
            ", ".join(job.kept_settings),
        )
    with ExitStack() as stack:
        if not job.options.debug:
            on_master(lambda: _claim(job, stack))
        checkpoint = read_checkpoint(start.checkpoint) if start.checkpoint else None
        job = replace(job, config=with_optional_stress(job.config, job.options.mode))
        if job.options.mode == "run-relaxations":
            run_relaxations(job, local_rank)
        elif job.config["trainer"] == "ocp":
            run_stock_trainer(
                trainer_arguments(job, local_rank), job.options.mode, checkpoint, start.resumes
            )
        else:
            trainer = SEGNNTrainer(**trainer_arguments(job, local_rank), tf32=job.options.tf32)
            trainer.pace.requeues = job.options.requeues
            _run(trainer, job, start, checkpoint)
    return start.run_dir / "results" / start.run_id


def _claim(job: Job, stack: ExitStack) -> None:
    stack.enter_context(claimed(job.options.run_dir / "results" / job.run_id))
    for kind in ("checkpoints", "results"):
        remove_leftovers(job.options.run_dir / kind / job.run_id)


def _run(trainer: SEGNNTrainer, job: Job, start: Start, checkpoint: Checkpoint | None) -> None:
    try:
        if job.options.mode == "train":
            _train(trainer, job, start, checkpoint)
        elif checkpoint is not None:
            trainer.load_weights(checkpoint)
            if trainer.state.domain and trainer.calibration is None:
                warn_of_no_uncertainty()
        with trainer.stop_request.listening():
            conclude(trainer)
    except Stopped as stop:
        if (latest := trainer.checkpoint_folder.path(LATEST)).exists():
            log.info(
                "Stopped by %s; saved at step %d. Resume with:", stop.signal.name, trainer.step
            )
            log.info("  %s", job.resume_command(latest))
        raise
    finally:
        if trainer.logger is not None:
            trainer.logger.close()


def _train(trainer: SEGNNTrainer, job: Job, start: Start, checkpoint: Checkpoint | None) -> None:
    best = trainer.checkpoint_folder.path(BEST)
    source = start.checkpoint
    if source and checkpoint and start.resumes:
        trainer.load_checkpoint(str(source), checkpoint)
        if not (
            start.keeps_best and on_master(lambda: _bring_best(source.with_name(BEST), best, job))
        ):
            trainer.best_val_metric = None
        log.info("Resuming %s at step %d.", source, trainer.step)
        if trainer.step >= trainer.total_steps:
            log.info(
                "It has done all its epochs, so nothing is trained; raise optim.max_epochs to go "
                "on."
            )
    elif checkpoint:
        log.info("Fine-tuning from %s, with a new optimiser and schedule.", source)
        trainer.fine_tune_from(checkpoint)
    trainer.state.settings_origin = dict(job.origin) if job.origin else None
    if source != trainer.checkpoint_folder.path(LATEST):
        trainer.state.started_from = str(source.resolve()) if source else ""
    if not job.options.debug:
        record = {"command": list(job.options.command), "sweep": job.overrides, **job.config}
        on_master(
            lambda: write_json(Path(trainer.config["cmd"]["results_dir"], "config.json"), record)
        )
    log.info(
        "Run %s: %s with %s parameters on %s, %s training samples, %d epochs of %d steps.",
        job.run_id,
        job.config["model"]["name"],
        f"{sum(p.numel() for p in trainer.model.parameters()):,}",
        f"{world_size()} x {'CPU' if trainer.cpu else torch.cuda.get_device_name(trainer.device)}",
        f"{len(trainer.train_sampler.indices):,}",
        job.config["optim"]["max_epochs"],
        len(trainer.train_loader),
    )
    trainer.train()
    if trainer.val_loader is None or not best.exists():
        # nothing was validated, so the last weights stand as the best
        trainer.save(checkpoint_file=BEST, training_state=False)
        if not trainer.is_debug:
            with trainer.averaged_weights():
                on_master(lambda: _add_grader(trainer, best))
    else:
        _take_and_calibrate(trainer, best)


def _take_and_calibrate(trainer: SEGNNTrainer, best: Path) -> None:
    """Goes back to the best weights, and adds their calibration to their checkpoint."""
    checkpoint = read_checkpoint(best)
    trainer.load_weights(checkpoint)
    if trainer.is_debug:
        return
    trainer.calibration = on_master(trainer.fitted_calibration)
    if trainer.calibration is not None:
        checkpoint["segnn_ocp"]["calibration"] = trainer.calibration.stored()
        on_master(lambda: write_checkpoint(best, checkpoint))
    on_master(lambda: _add_grader(trainer, best))


def _add_grader(trainer: SEGNNTrainer, best: Path) -> None:
    """The trainer must hold the weights of that checkpoint."""
    if grader := trainer.fitted_grader():
        checkpoint = read_checkpoint(best)
        checkpoint["segnn_ocp"]["extrapolation"] = grader.stored()
        write_checkpoint(best, checkpoint)


def _bring_best(source: Path, target: Path, job: Job) -> bool:
    """A run that resumes in a new folder takes its best checkpoint along.

    Says whether it has one.
    """
    if source.exists() and not target.exists() and not job.options.debug:
        with atomic_path(target) as scratch:
            shutil.copyfile(source, scratch)
    return target.exists()
