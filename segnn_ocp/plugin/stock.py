"""Running a config under fairchem's own, unchanged trainer (`trainer: ocp`)."""

import copy
import logging
from pathlib import Path
from typing import Any

import torch
from fairchem.core.common import distutils
from fairchem.core.trainers import OCPTrainer

from ..config.schedule import Schedule
from ..errors import UserError
from ..storage.atomic import write_json
from ..storage.checkpoint import BEST, Checkpoint, read_checkpoint
from ..tasks.dataset import TaskDataset
from ..training.statistics import LabelStatistics, fitted_model_settings
from .compat import registered
from .parts.evaluation import PREDICTIONS_FILE
from .parts.outcomes import plain_metrics
from .parts.scaling import adapt_for_fine_tuning, use_checkpoints, use_statistics
from .patches import showing_stock_progress, without_harmless_warnings

log = logging.getLogger(__name__)


@without_harmless_warnings()
def run_stock_trainer(
    arguments: dict[str, Any], mode: str, checkpoint: Checkpoint | None, resumes: bool
) -> None:
    settings = arguments["dataset"].get("train")
    dataset = (
        registered("dataset", settings["format"])(copy.deepcopy(settings)) if settings else None
    )
    statistics = (
        LabelStatistics.of(dataset, arguments["outputs"])
        if isinstance(dataset, TaskDataset)
        else None
    )
    arguments["model"] = fitted_model_settings(arguments["model"], dataset)
    if isinstance(dataset, TaskDataset) and not dataset.is_plain():
        raise UserError(
            "frames with weights or missing labels need `trainer: segnn`; fairchem's would learn "
            "them all."
        )
    _translate(arguments, 0 if dataset is None else len(dataset.indices))
    if statistics:  # fairchem would unpickle the files that they name
        settings["transforms"] = {}
    if checkpoint is None and arguments["model"].get("relaxed_position_head"):
        log.warning(
            "fairchem's trainer has no loss for the relaxed-position head, so the model goes "
            "without it."
        )
        arguments["model"]["relaxed_position_head"] = False
    trainer = OCPTrainer(**arguments)
    if statistics:
        use_statistics(trainer, statistics)
    if checkpoint is not None:
        ema = trainer.ema
        trainer.normalizers = {}
        trainer.elementrefs = {}
        trainer.load_checkpoint("", checkpoint, inference_only=not resumes)
        use_checkpoints(trainer, checkpoint)
        if statistics and isinstance(dataset, TaskDataset) and not resumes:
            adapt_for_fine_tuning(trainer, dataset, statistics, checkpoint)
        if mode == "train" and ema and not trainer.ema:
            trainer.ema = ema
            ema.shadow_params = [
                p.detach().clone() for p in trainer.model.parameters() if p.requires_grad
            ]
    if mode == "train":
        with showing_stock_progress():
            trainer.train(disable_eval_tqdm=True)
        best = Path(trainer.config["cmd"]["checkpoint_dir"], BEST)
        distutils.synchronize()
        if best.exists():
            trainer.load_checkpoint("", read_checkpoint(best), inference_only=True)
    if mode == "predict":
        trainer.predict(trainer.test_loader, results_file=PREDICTIONS_FILE)
    scores = (
        plain_metrics(trainer.validate(disable_tqdm=True)) if trainer.val_loader is not None else {}
    )
    if distutils.is_master() and not trainer.is_debug:
        folder = Path(trainer.config["cmd"]["results_dir"])
        write_json(folder / "metrics.json", {"val": scores, "test": {}})
        print(
            *(f"val {name} {score:.4g}" for name, score in scores.items()),
            f"Results: {folder}",
            sep="\n",
        )


def _translate(arguments: dict[str, Any], samples: int) -> None:
    """Turn what only our trainer understands, such as fractional schedules, into its keys."""
    optim = arguments["optimizer"]
    for key in optim.keys() & {"freeze_layers", "eval_amp"}:
        raise UserError(f"optim.{key} needs `trainer: segnn`.")
    evaluation = arguments["evaluation_metrics"]
    if any("rmse" in names for names in evaluation["metrics"].values()):
        log.warning("fairchem's rmse is a mean distance, so its trainer reports the mse instead.")
        for target, names in evaluation["metrics"].items():
            evaluation["metrics"][target] = list(
                dict.fromkeys(name.replace("rmse", "mse") for name in names)
            )
    if evaluation["primary_metric"].endswith("mse"):
        # fairchem would keep the checkpoint with the highest
        target = evaluation["primary_metric"].rsplit("_", 1)[0].removesuffix("_per_atom")
        log.warning(
            "fairchem's trainer minimises only a MAE, so %s_mae picks the best checkpoint.", target
        )
        evaluation["metrics"][target] = list(dict.fromkeys([*evaluation["metrics"][target], "mae"]))
        evaluation["primary_metric"] = f"{target}_mae"
    if arguments["model"].get("targets"):
        raise UserError(
            "`targets` needs `trainer: segnn`, which leaves out labels that a structure lacks."
        )
    if "stress" in arguments["outputs"]:
        raise UserError(
            "a stress in outputs needs `trainer: segnn`, which leaves out frames that have none."
        )
    if optim["optimizer"] == "SOAP":
        log.warning("fairchem's trainer has no SOAP, so it trains with AdamW.")
        optim["optimizer"] = "AdamW"
        optim["optimizer_params"].pop("refresh_every", None)
    if optim.pop("early_stopping", None):
        log.warning("fairchem's trainer has no early stopping, so it trains for all epochs.")
    if arguments["dataset"].get("train", {}).get("noisy_nodes"):
        log.warning("fairchem's trainer has no noisy nodes, so it trains without them.")
    if arguments["amp"] and (arguments["cpu"] or not torch.cuda.is_available()):
        raise UserError("with `trainer: ocp`, --amp needs a GPU.")
    optim.pop("load_balancing", None)  # fairchem's default balances wherever it can
    steps = max(-(-samples // (optim["batch_size"] * distutils.get_world_size())), 1)
    optim.setdefault("eval_every", steps * min(optim["eval_every_epochs"], optim["max_epochs"]))
    if "lr_milestones" not in optim:
        schedule = Schedule(**optim.get("schedule", {}))
        optim.update(schedule.for_stock_trainer(optim["lr_initial"], steps * optim["max_epochs"]))
