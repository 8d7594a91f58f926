"""What a resumed run says of the settings that the user has changed, and which of them it cannot
take.
"""

import logging
from typing import Any

from ..errors import UserError

log = logging.getLogger(__name__)
# The optimiser's running averages belong to one algorithm and one set of weights.
_RESTART_OPTIMIZER = (
    "optim.optimizer",
    "optim.optimizer_params.amsgrad",
    "optim.optimizer_params.centered",
    "optim.freeze_layers",
)
_FILLED_IN = ("optim.eval_every", "optim.optimizer_params.fused")


def _flat(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key: value}
    return {
        name: leaf
        for part, inner in value.items()
        for name, leaf in _flat(inner, f"{key}.{part}").items()
    }


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    return {
        **_flat(config["optim"], "optim"),
        **_flat(config["loss_functions"], "loss_functions"),
        **_flat(config["dataset"].get("noisy_nodes") or {}, "dataset.train.noisy_nodes"),
        "evaluation_metrics.primary_metric": config["evaluation_metrics"].get("primary_metric"),
        "seed": config["cmd"]["seed"],
        "amp": config["amp"],
    }


def report_changes(
    saved: dict[str, Any], current: dict[str, Any], defaults: dict[str, Any]
) -> bool:
    """Takes two trainers' configs, and says whether the optimiser's state still fits.

    `defaults` holds those of the `optim` keys, since an older checkpoint lacks the newer ones.
    """
    old_transforms, new_transforms = (
        _flat(c["dataset"].get("transforms") or {}, "transforms") for c in (saved, current)
    )
    for key, value in new_transforms.items():
        if old_transforms.get(key) != value and not key.endswith(".file"):
            raise UserError(
                f"a resumed run cannot take dataset.train.{key}={value}: its weights were trained "
                "for another. Give --finetune and a new --timestamp-id to start from them."
            )
    old = _settings(saved)
    new = _settings(current)
    usual = _flat(defaults, "optim")
    changed = [
        k
        for k in old | new
        if k not in _FILLED_IN and old.get(k, usual.get(k)) != new.get(k, usual.get(k))
    ]
    if changed:
        log.info(
            "The resumed run takes %s.",
            ", ".join(f"{key}={new.get(key)} (was {old.get(key)})" for key in changed),
        )
    if restarts := [key for key in changed if key in _RESTART_OPTIMIZER]:
        log.warning(
            "with another %s it cannot keep the optimiser's state, which starts afresh.",
            restarts[0],
        )
    return not restarts
