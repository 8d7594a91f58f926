"""The spellings of fairchem's own configs, turned into ours.

What is left over is refused by the schema.
"""

import copy

from ..errors import UserError
from .files import Config

_PLATEAU_KEYS = ("mode", "factor", "patience", "threshold", "min_lr")


def translated(written: Config) -> Config:
    config = copy.deepcopy(written)
    if isinstance(config.get("logger"), str):
        config["logger"] = {"name": config["logger"]}
    datasets = config.get("dataset")
    task = config.get("task")
    optim = config.get("optim")
    if isinstance(datasets, dict):
        _datasets(datasets)
        if isinstance(task, dict) and "relax_dataset" in task:
            datasets.setdefault("relax", task.pop("relax_dataset"))
    if isinstance(optim, dict):
        _optimizer(optim)
        _scheduler(optim)
        _loss_keys(optim, config.get("loss_functions"))
    return config


def _datasets(datasets: Config) -> None:
    shared_format = datasets.pop("format", None)
    for section in (s for name, s in datasets.items() if isinstance(s, dict) and name != "relax"):
        if shared_format:
            section.setdefault("format", shared_format)
        normalizer = (section.get("transforms") or {}).get("normalizer")
        if isinstance(normalizer, dict) and isinstance(fit := normalizer.get("fit"), dict):
            targets = fit.get("targets")
            if not (isinstance(targets, dict) and any(targets.values())):
                del normalizer["fit"]  # fitting is the default


def _optimizer(optim: Config) -> None:
    if (decay := optim.pop("weight_decay", None)) is not None:
        parameters = optim["optimizer_params"] = optim.get("optimizer_params") or {}
        if parameters.setdefault("weight_decay", decay) != decay:
            raise UserError(
                "optim.weight_decay and optim.optimizer_params.weight_decay differ; give only one."
            )


def _scheduler(optim: Config) -> None:
    if (name := optim.pop("scheduler", None)) is None:
        return
    if optim.get("schedule"):
        raise UserError(
            "give either optim.scheduler or optim.schedule; null removes an included one."
        )
    if name == "ReduceLROnPlateau":
        settings = {key: optim.pop(key) for key in _PLATEAU_KEYS if key in optim}
        optim["schedule"] = {"kind": "plateau", "gamma": settings.pop("factor", 0.1), **settings}
    elif name != "Null":
        raise UserError(
            f"optim.scheduler: {name} is not offered. Take ReduceLROnPlateau, Null, or "
            "optim.schedule."
        )


def _loss_keys(optim: Config, losses: object) -> None:
    """Older configs repeat the loss under `optim`."""
    terms = [term for term in losses if isinstance(term, dict)] if isinstance(losses, list) else []
    for target, stem in (("energy", "energy"), ("forces", "force")):
        loss: Config = next(
            (term[target] for term in terms if isinstance(term.get(target), dict)), {}
        )
        for key, actual in (
            (f"loss_{stem}", loss.get("fn")),
            (f"{stem}_coefficient", loss.get("coefficient", 1)),
        ):
            if optim.pop(key, actual) != actual:
                raise UserError(f"optim.{key} contradicts loss_functions; set the loss there.")


def our_key(key: str) -> str:
    """Where `translated` puts what a dotted key of fairchem's says."""
    if key.removeprefix("optim.") in ("scheduler", *_PLATEAU_KEYS):
        return "optim.schedule"
    return "optim.optimizer_params.weight_decay" if key == "optim.weight_decay" else key
