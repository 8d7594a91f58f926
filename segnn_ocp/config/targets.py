"""The section `targets`: what it says of each property is spread over fairchem's sections."""

import copy
from typing import Any, Literal

from pydantic import PositiveFloat, model_validator

from ..errors import UserError
from ..models.targets import Target, TargetPooling, check_kind, check_name
from .files import Config
from .schema import metric_name, validated
from .strict import Strict


class TargetSection(Strict):
    level: Literal["system", "atom"] = "system"
    type: Literal["scalar", "vector"] = "scalar"
    pooling: TargetPooling | None = None
    difference: list[str] | None = None
    key: str | None = None
    unit: str = ""
    weight: PositiveFloat | None = None

    @model_validator(mode="after")
    def _pooling_fits(self) -> "TargetSection":
        if self.level == "system" and self.type == "vector" and not self.difference:
            self.pooling = self.pooling or "sum"
        check_kind(Target(**self.kind()))
        return self

    def kind(self) -> dict[str, Any]:
        """What the model needs to know."""
        return self.model_dump(exclude={"key", "weight"}, exclude_none=True)


def with_targets_spread(written: Config, saved_model: Config | None) -> Config:
    """An output, loss or metric that the config states itself stays.

    Without `targets`, a checkpoint's count.
    """
    config = copy.deepcopy(written)
    sections = config.pop("targets", None) or (saved_model or {}).get("targets") or {}
    if not isinstance(sections, dict):
        raise UserError(
            "targets needs a description under each name, such as `gap: {pooling: mean}`."
        )
    if isinstance(config.get("model"), dict) and config["model"].get("targets"):
        raise UserError("describe the targets in the top-level section `targets`, not under model.")
    for name, section in sections.items():
        if section is not None:
            _add_target(config, str(name), validated(TargetSection, section, f"targets.{name}"))
    datasets = config.get("dataset")
    if isinstance(datasets, dict):
        for split, section in datasets.items():
            if isinstance(section, dict) and set(section.get("targets") or ()) - sections.keys():
                raise UserError(
                    "describe the targets in the top-level section `targets`, not under "
                    f"dataset.{split}."
                )
    if (
        not config.get("outputs")
        and isinstance(config.get("model"), dict)
        and not config["model"].get("target", True)
    ):
        raise UserError("say what to learn under `targets`, as in --targets.gap.pooling=mean.")
    return config


def _add_target(config: Config, name: str, target: TargetSection) -> None:
    try:
        check_name(name)
    except ValueError as error:
        raise UserError(f"targets: {error}.") from error
    if name == "energy":
        if target.unit not in ("", "eV"):
            raise UserError(
                f"targets.energy is in eV; give an energy in {target.unit} another name."
            )
        target.unit = "eV"
    kind = target.kind()
    _section(config, "model", "targets")[name] = kind
    labels = _section(config, "dataset", "train", "targets")
    labels[name] = {**kind, "key": target.key or labels.get(name, {}).get("key") or name}
    _section(config, "outputs").setdefault(name, {"level": target.level})
    _section(config, "evaluation_metrics", "metrics").setdefault(name, ["mae", "rmse"])
    losses = config["loss_functions"] = config.get("loss_functions") or []
    if not any(name in term for term in losses):
        losses.append(
            {
                name: {
                    "fn": "mae" if target.type == "scalar" else "l2mae",
                    "coefficient": target.weight or 1,
                }
            }
        )
    elif target.weight and not any(
        term.get(name, {}).get("coefficient") == target.weight for term in losses
    ):
        raise UserError(f"targets.{name}.weight contradicts loss_functions; give only one.")


def _section(config: Config, *path: str) -> dict[str, Any]:
    for key in path:
        if config.get(key) is None:
            config[key] = {}
        config = config[key]
        if not isinstance(config, dict):
            raise UserError(f"{key} must be a section of keys and values.")
    return config


def rename_energy(config: Config, name: str) -> None:
    """Lets `model.target` alone turn a config for the energy into one for another scalar."""
    config["outputs"] = {
        name if old == "energy" else old: output for old, output in config["outputs"].items()
    }
    for term in config["loss_functions"]:
        if "energy" in term:
            term[name] = term.pop("energy")
    evaluation = config["evaluation_metrics"]
    metrics = [
        metric for metric in evaluation["metrics"].pop("energy", []) if "energy" not in metric
    ] or ["mae"]
    evaluation["metrics"] = {name: metrics, **evaluation["metrics"]}
    if evaluation.get("primary_metric", "").startswith("energy_"):
        metric = evaluation["primary_metric"].removeprefix("energy_")
        evaluation["primary_metric"] = metric_name(
            name, metric if metric in metrics else metrics[0]
        )
