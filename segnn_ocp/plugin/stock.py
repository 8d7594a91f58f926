"""Running a config under fairchem's own, unchanged trainer (`trainer: ocp`)."""

import logging
from pathlib import Path
from typing import Any

from fairchem.core.common import distutils
from fairchem.core.trainers import OCPTrainer

from ..storage.atomic import write_json
from ..storage.checkpoint import Checkpoint
from .compat import registered
from .dataset import TaskDataset
from .evaluation import PREDICTIONS_FILE
from .outcomes import plain_metrics
from .run_state import LabelStatistics
from .schedule import Schedule

log = logging.getLogger(__name__)
_HARMLESS_WARNINGS = ("Disabled BalancedBatchSampler", "Failed to get data sizes", "log_summary for Tensorboard")


def run_stock_trainer(arguments: dict[str, Any], mode: str, checkpoint: Checkpoint | None, resumes: bool) -> None:
    logging.getLogger().addFilter(lambda record: not record.getMessage().startswith(_HARMLESS_WARNINGS))
    _translate(arguments)
    if checkpoint is None and arguments["model"].get("relaxed_position_head"):
        log.warning("fairchem's trainer has no loss for the relaxed-position head, so the model goes without it.")
        arguments["model"]["relaxed_position_head"] = False
    trainer = OCPTrainer(**arguments)
    if checkpoint is not None:
        ema = trainer.ema
        trainer.load_checkpoint("", checkpoint, inference_only=not resumes)
        if mode == "train" and ema and not trainer.ema:
            trainer.ema = ema
            ema.shadow_params = [p.detach().clone() for p in trainer.model.parameters() if p.requires_grad]
    if mode == "train":
        logging.getLogger().setLevel(logging.INFO)  # its loop shows progress only as log lines
        trainer.train(disable_eval_tqdm=True)
        logging.getLogger().setLevel(logging.WARNING)
        best = Path(trainer.config["cmd"]["checkpoint_dir"], "best_checkpoint.pt")
        distutils.synchronize()
        if best.exists():
            trainer.load_checkpoint(str(best), inference_only=True)
    if mode == "predict":
        trainer.predict(trainer.test_loader, results_file=PREDICTIONS_FILE)
    scores = plain_metrics(trainer.validate(disable_tqdm=True)) if trainer.val_loader is not None else {}
    if distutils.is_master() and not trainer.is_debug:
        folder = Path(trainer.config["cmd"]["results_dir"])
        write_json(folder / "metrics.json", {"val": scores, "test": {}})
        print(*(f"val {name} {score:.4g}" for name, score in scores.items()), f"Results: {folder}", sep="\n")


def _translate(arguments: dict[str, Any]) -> None:
    """Turn what only our trainer understands, fitted normalisers and fractional schedules, into its keys."""
    optim, settings = arguments["optimizer"], arguments["dataset"].get("train")
    steps = 1
    if settings:
        dataset = registered("dataset", settings["format"])(settings)
        samples = len(dataset.indices)
        steps = -(-samples // (optim["batch_size"] * distutils.get_world_size()))
        if isinstance(dataset, TaskDataset) and not dataset.options.transforms.normalizer:
            fitted = LabelStatistics.of(dataset, list(arguments["outputs"])).normalizers
            settings["transforms"] = {"normalizer": {k: {"mean": m, "rmsd": s} for k, (m, s) in fitted.items()}}
    optim.setdefault("eval_every", steps * min(optim["eval_every_epochs"], optim["max_epochs"]))
    if "lr_milestones" not in optim:
        schedule = Schedule(**optim.get("schedule", {}))
        optim.update(schedule.for_stock_trainer(optim["lr_initial"], steps * optim["max_epochs"]))
