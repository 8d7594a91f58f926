"""The outputs, losses, metrics and optimiser."""

import inspect
import logging

import torch
from torch import nn

from ...errors import UserError, nearest, one_line, some
from ...models.atoms import AtomsSEGNN
from ..files import Config
from ..schema import metric_name
from .catalogue import Catalogue

log = logging.getLogger(__name__)


def check_outputs(config: Config, model: nn.Module) -> None:
    """Also fills in the primary metric."""
    outputs = config["outputs"]
    target = config["model"].get("target")
    terms = [item for term in config["loss_functions"] for item in term.items()]
    if any(loss.get("optional") and name != "stress" for name, loss in terms):
        raise UserError("only the stress's term in loss_functions can be optional.")
    in_losses = [name for name, loss in terms if not loss.get("optional")]
    if not in_losses:
        raise UserError("loss_functions needs a term that is not optional.")
    for name in [*in_losses, *config["evaluation_metrics"]["metrics"]]:
        if name not in outputs and name != "misc":
            raise UserError(
                f"a loss or metric is set for {name!r}, which is not in outputs; "
                f"{nearest(name, outputs)}"
            )
    if target is not None and target not in outputs:
        raise UserError(f"the model predicts {target!r}, but outputs lists {', '.join(outputs)}.")
    for name, output in outputs.items():
        if output["level"] == "system" and (
            output["train_on_free_atoms"] or output["eval_on_free_atoms"]
        ):
            raise UserError(
                f"outputs.{name} is one value per system, so it cannot be limited to free atoms."
            )
    if type(model) is AtomsSEGNN:
        _check_levels(outputs, model)
    _check_metrics(config["evaluation_metrics"], outputs)


def _check_levels(outputs: Config, model: AtomsSEGNN) -> None:
    for name in outputs.keys() - {"forces", "stress"}:  # the format s2ef has more to say of these
        if name not in model.predicts:
            raise UserError(
                f"outputs names {name!r}, but the model predicts {some(model.predicts)}. Describe "
                "it under `targets`."
            )
        if outputs[name]["level"] != model.predicts[name].level:
            raise UserError(
                f"outputs.{name}.level must be {model.predicts[name].level}; `targets` offers the "
                "other."
            )


def _check_metrics(evaluation: Config, outputs: Config) -> None:
    for target, metrics in evaluation["metrics"].items():
        is_joint = "energy_forces_within_threshold" in metrics
        lacks_an_output = is_joint and not {"energy", "forces"} <= outputs.keys()
        if lacks_an_output or (target == "misc" and metrics != ["energy_forces_within_threshold"]):
            raise UserError(
                "energy_forces_within_threshold needs both in outputs, and is the only metric of "
                "misc."
            )
    names = [
        metric_name(target, metric)
        for target, metrics in evaluation["metrics"].items()
        for metric in metrics
    ]
    primary = evaluation.setdefault("primary_metric", next(iter(names), ""))
    if primary not in names:
        raise UserError(
            f"evaluation_metrics.primary_metric {primary!r} is not computed; "
            f"{nearest(primary, names)}"
        )


def check_optimizer(optim: Config, catalogue: Catalogue) -> None:
    classes = catalogue.optimizers()
    if optim["optimizer"] not in classes:
        raise UserError(
            f"unknown optim.optimizer {optim['optimizer']!r}; "
            f"{nearest(optim['optimizer'], classes)}"
        )
    constructor = classes[optim["optimizer"]]
    valid = set(inspect.signature(constructor).parameters) - {"params", "lr", "shapes"}
    if unknown := optim["optimizer_params"].keys() - valid:
        key = min(unknown)
        raise UserError(f"unknown key optim.optimizer_params.{key}; {nearest(key, valid)}")
    try:
        constructor(
            [torch.zeros(1, requires_grad=True)],
            lr=optim["lr_initial"],
            **optim["optimizer_params"],
        )
    except (TypeError, ValueError) as error:
        raise UserError(f"optim.optimizer_params: {one_line(error)}.") from error
    schedule = optim.get("schedule", {})
    if schedule.get("milestones") and schedule["kind"] != "step":
        log.warning(
            "optim.schedule.milestones has no effect with kind: %s; set it to [].", schedule["kind"]
        )
