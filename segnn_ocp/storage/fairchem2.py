"""How our model lies in a fairchem 2 inference checkpoint. Reading one needs no fairchem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..errors import UserError
from .unpickle import Inert

MARK = b"MLIPInferenceCheckpoint"
DATASET = "segnn"
# fairchem 2 takes a task for a vector only by this word in its name
DISPLACEMENT_TASK = "displacement_forces"
WEIGHTS_PREFIX = "backbone.model."
REMEMBERED = (
    "elements",
    "start_heights",
    "learned_positions",
    "domain",
    "fingerprint",
    "compositions",
)
_PACKAGE = "segnn_ocp.fairchem2"


def remembered(training_data: Mapping[str, Any]) -> dict[str, Any]:
    """What a backbone keeps of our `segnn_ocp` section, as plain values."""
    kept = {key: training_data[key] for key in REMEMBERED if key in training_data}
    spans = kept.get("compositions") or {}
    kept["compositions"] = {name: np.asarray(span).tolist() for name, span in spans.items()}
    return kept


def hydra_config(
    settings: dict, scaling: dict, training_data: dict, tasks: list[str]
) -> dict[str, Any]:
    return {
        "_target_": "fairchem.core.models.base.HydraModel",
        "_convert_": "all",
        "supports_single_atoms": True,
        "backbone": {
            "model": f"{_PACKAGE}.Backbone",
            "settings": settings,
            "scaling": scaling,
            "training_data": training_data,
        },
        "heads": {
            task: {"module": f"{_PACKAGE}.Head", "output": task.split("_")[0]} for task in tasks
        },
    }


def scaling_of(checkpoint: dict[str, Any], elements: int) -> dict[str, Any]:
    """A backbone's `scaling`, from one of our checkpoints."""
    energy = checkpoint["normalizers"]["energy"]
    references = np.zeros(elements + 1)
    if saved := (checkpoint.get("elementrefs") or {}).get("energy"):
        values = np.asarray(saved["element_references"])[: len(references)]
        references[: len(values)] = values
    forces = checkpoint["normalizers"][
        "forces" if checkpoint["config"]["model"].get("forces") == "direct" else "energy"
    ]
    scales = {"scale": float(energy["rmsd"]), "force_scale": float(forces["rmsd"])}
    return {"mean": float(energy["mean"]), **scales, "references": references.tolist()}


def _plain(value: Any) -> Any:
    """OmegaConf's containers and nodes as the values that they hold."""
    if isinstance(value, Inert) and isinstance(value.state, dict):
        return _plain(
            value.state["_content"] if "_content" in value.state else value.state.get("_val")
        )
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def as_our_checkpoint(content: Inert, where: str) -> dict[str, Any]:
    """With the averaged weights, if it has any."""
    fields = content.state
    backbone = _plain(fields["model_config"]).get("backbone", {})
    if backbone.get("model") != f"{_PACKAGE}.Backbone":
        raise UserError(
            f"{where} is a fairchem 2 checkpoint of another model ({backbone.get('model')})."
        )
    weights = fields["ema_state_dict"] or fields["model_state_dict"]
    scaling = backbone["scaling"]
    settings = backbone["settings"]
    targets = ["energy", "forces"] if settings.get("forces") else ["energy"]
    scales = {
        "energy": (scaling["mean"], scaling["scale"]),
        "forces": (0.0, scaling["force_scale"]),
    }
    references = {"element_references": torch.tensor(scaling["references"], dtype=torch.float64)}
    return {
        "state_dict": {
            name.split(WEIGHTS_PREFIX, 1)[1]: value
            for name, value in weights.items()
            if WEIGHTS_PREFIX in name
        },
        "normalizers": {
            name: dict(zip(("mean", "rmsd"), map(torch.tensor, scales[name]), strict=True))
            for name in targets
        },
        "elementrefs": {"energy": references} if any(scaling["references"]) else {},
        "segnn_ocp": backbone.get("training_data") or {},
        "config": {
            "trainer": "segnn",
            "model": {"name": "segnn", **settings},
            "outputs": {
                name: {"level": "system" if name == "energy" else "atom"} for name in targets
            },
            "loss_functions": [{"energy": {"fn": "mae", "coefficient": 1}}],
            "evaluation_metrics": {"metrics": {"energy": ["mae"]}, "primary_metric": "energy_mae"},
            "optim": {"batch_size": 1, "max_epochs": 1, "lr_initial": 1e-4},
            "dataset": {},
            "task": {},
        },
    }
