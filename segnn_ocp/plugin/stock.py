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
from ..inference.threads import ThreadCount
from ..storage.atomic import write_json
from ..storage.checkpoint import BEST, Checkpoint, load_inference_weights, read_checkpoint
from ..tasks.dataset import TaskDataset
from ..training.collective import on_master
from ..training.scaling import LabelScaling
from ..training.start import resumed_scaling, start_fine_tuning, start_new
from ..training.statistics import LabelStatistics, fitted_model_settings
from .compat import registered
from .parts.evaluation import PREDICTIONS_FILE
from .parts.outcomes import plain_metrics
from .parts.scaling import for_fairchem
from .patches import showing_stock_progress, without_harmless_warnings

log = logging.getLogger(__name__)
_LENGTH_OF_A_COSINE = ("total_steps", "_schedule_phases")  # in the state of torch's OneCycleLR


@without_harmless_warnings()
def run_stock_trainer(
    arguments: dict[str, Any], mode: str, checkpoint: Checkpoint | None, resumes: bool
) -> None:
    dataset = _training_data(arguments)
    arguments["model"] = fitted_model_settings(arguments["model"], dataset)
    _translate(arguments, 0 if dataset is None else len(dataset.indices))
    _drop_new_position_head(arguments["model"], checkpoint)
    trainer = OCPTrainer(**arguments)
    threads = ThreadCount()
    trainer.model.register_forward_pre_hook(lambda *_: threads.adjust())
    if checkpoint is not None:
        _load(trainer, checkpoint, resumes, keeps_average=mode == "train")
    scaling = _starting_scaling(trainer, dataset, checkpoint, resumes)
    if scaling is not None:
        trainer.normalizers, trainer.elementrefs = for_fairchem(scaling, trainer.device)
    if mode == "train":
        with showing_stock_progress():
            trainer.train(disable_eval_tqdm=True)
        best = Path(trainer.config["cmd"]["checkpoint_dir"], BEST)
        distutils.synchronize()
        if best.exists():
            trainer.load_checkpoint("", read_checkpoint(best), inference_only=True)
    if mode == "predict":
        trainer.predict(trainer.test_loader, results_file=PREDICTIONS_FILE)
    _report(trainer)


def _training_data(arguments: dict[str, Any]) -> Any:
    """For the model's start. The trainer opens them again for itself."""
    settings = arguments["dataset"].get("train")
    if not settings:
        return None
    dataset = registered("dataset", settings["format"])(copy.deepcopy(settings))
    if isinstance(dataset, TaskDataset):
        if not dataset.is_plain():
            raise UserError(
                "frames with weights or missing labels need `trainer: segnn`; fairchem's would "
                "learn them all."
            )
        settings["transforms"] = {}  # we apply them; fairchem would unpickle the files they name
    return dataset


def _drop_new_position_head(settings: dict[str, Any], checkpoint: Checkpoint | None) -> None:
    saved = checkpoint["config"]["model"] if checkpoint else {}
    if settings.get("relaxed_position_head") and not saved.get("relaxed_position_head"):
        log.warning(
            "fairchem's trainer has no loss for the relaxed-position head, so the model goes "
            "without it."
        )
        settings["relaxed_position_head"] = False


def _load(trainer: OCPTrainer, checkpoint: Checkpoint, resumes: bool, keeps_average: bool) -> None:
    """A new schedule starts from the weights that the checkpoint predicts with."""
    average = trainer.ema
    trainer.normalizers = {}
    trainer.elementrefs = {}
    if resumes and "total_steps" in (checkpoint.get("scheduler") or ()):
        # A cosine schedule takes its length from the config, whose epochs may have been raised.
        configured = trainer.scheduler.scheduler.state_dict()
        length = {key: configured[key] for key in _LENGTH_OF_A_COSINE if key in configured}
        checkpoint = {**checkpoint, "scheduler": checkpoint["scheduler"] | length}
    trainer.load_checkpoint("", checkpoint, inference_only=not resumes)
    if checkpoint.get("ema") and not resumes:
        load_inference_weights(trainer._unwrapped_model, checkpoint)
    if keeps_average and average and not trainer.ema:  # fairchem drops it if the file has none
        weights = [weight for weight in trainer.model.parameters() if weight.requires_grad]
        average.shadow_params = [weight.detach().clone() for weight in weights]
        trainer.ema = average


def _starting_scaling(
    trainer: OCPTrainer, dataset: Any, checkpoint: Checkpoint | None, resumes: bool
) -> LabelScaling | None:
    """None for a new model on one of fairchem's own data formats, which fairchem scales itself."""
    model = trainer._unwrapped_model
    outputs = trainer.output_targets
    if resumes or not isinstance(dataset, TaskDataset):
        return resumed_scaling(model, checkpoint, outputs) if checkpoint else None
    dataset.attach(model, trainer.config["cmd"]["seed"] or 0)
    statistics = on_master(lambda: LabelStatistics.of(dataset, outputs))
    if checkpoint is None:
        return start_new(model, dataset, statistics, outputs)
    batch_size = trainer.config["optim"]["batch_size"]
    return start_fine_tuning(model, dataset, statistics, outputs, checkpoint, batch_size)


def _report(trainer: OCPTrainer) -> None:
    scores = {}
    if trainer.val_loader is not None:
        scores = plain_metrics(trainer.validate(disable_tqdm=True))
    if distutils.is_master() and not trainer.is_debug:
        folder = Path(trainer.config["cmd"]["results_dir"])
        write_json(folder / "metrics.json", {"val": scores, "test": {}})
        for name, score in scores.items():
            print(f"val {name} {score:.4g}")
        print(f"Results: {folder}")


def _translate(arguments: dict[str, Any], samples: int) -> None:
    """Turn what only our trainer understands, such as fractional schedules, into its keys."""
    optim = arguments["optimizer"]
    for key in ("freeze_layers", "eval_amp"):
        if key in optim:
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
    if any("stress" in term for term in arguments["loss_functions"]):
        log.warning("fairchem's trainer cannot leave out frames, so it learns no stress.")
        arguments["loss_functions"] = [t for t in arguments["loss_functions"] if "stress" not in t]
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
