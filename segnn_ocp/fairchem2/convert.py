"""One of our checkpoints as a fairchem 2 inference checkpoint."""

import io
from pathlib import Path

import torch
from fairchem.core.units.mlip_unit.api.inference import MLIPInferenceCheckpoint
from omegaconf import OmegaConf

from ..errors import UserError, some
from ..models.loading import read_model
from ..storage.atomic import write_bytes
from ..storage.checkpoint import read_checkpoint
from ..storage.fairchem2 import DATASET, WEIGHTS_PREFIX, hydra_config, remembered, scaling_of
from ..structures.structure import MAX_ATOMIC_NUMBER

_UNIT = "fairchem.core.units.mlip_unit.mlip_unit"
_SHAPES = {"energy": ("system", [1]), "forces": ("atom", [3]), "stress": ("system", [1, 9])}


def _task(name: str) -> dict:
    level, shape = _SHAPES[name]
    return {
        "_target_": f"{_UNIT}.Task",
        "name": name,
        "level": level,
        "property": name,
        "out_spec": {"dim": shape, "dtype": "float32"},
        "normalizer": {
            "_target_": "fairchem.core.modules.normalization.normalizer.Normalizer",
            "mean": 0.0,
            "rmsd": 1.0,
        },
        "datasets": [DATASET],
    }


def write_inference_checkpoint(source: Path, out: Path) -> None:
    trained = read_model(source)
    checkpoint = read_checkpoint(source)
    names = list(trained.targets)
    if (
        trained.model.target != "energy"
        or trained.model.targets
        or checkpoint["config"]["model"]["name"] != "segnn"
    ):
        raise UserError(
            f"fairchem 2 hosts only a segnn model of energy, forces and stress; {source} has "
            f"{some(names)}."
        )
    settings = {key: value for key, value in checkpoint["config"]["model"].items() if key != "name"}
    scaling = scaling_of(checkpoint, MAX_ATOMIC_NUMBER)
    config = hydra_config(settings, scaling, remembered(trained.training_data), names)
    weights = {WEIGHTS_PREFIX + name: value for name, value in trained.model.state_dict().items()}
    converted = MLIPInferenceCheckpoint(
        model_config=OmegaConf.create(config),
        model_state_dict=weights,
        ema_state_dict={
            "n_averaged": torch.tensor(1),
            **{f"module.{name}": value for name, value in weights.items()},
        },
        tasks_config=OmegaConf.create(list(map(_task, names))),
    )
    buffer = io.BytesIO()
    torch.save(converted, buffer)
    write_bytes(out, buffer.getbuffer())
