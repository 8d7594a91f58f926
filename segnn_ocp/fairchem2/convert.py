"""One of our checkpoints as a fairchem 2 inference checkpoint."""

import io
from pathlib import Path

import torch
from fairchem.core.units.mlip_unit.api.inference import MLIPInferenceCheckpoint
from omegaconf import OmegaConf

from ..atoms.predictor import TrainedModel
from ..atoms.structure import MAX_ATOMIC_NUMBER
from ..errors import UserError
from ..storage.atomic import atomic_path
from ..storage.checkpoint import read_checkpoint
from ..storage.fairchem2 import DATASET, REMEMBERED, WEIGHTS_PREFIX, hydra_config, scaling_of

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
    trained, checkpoint = TrainedModel(source, torch.device("cpu")), read_checkpoint(source)
    if trained.model.target != "energy":
        raise UserError(f"{source} predicts {trained.model.target}, but fairchem 2's calculator needs an energy.")
    names = list(_SHAPES)[: {None: 1, "direct": 2, "gradient": 3}[trained.model.forces]]
    settings = {key: value for key, value in checkpoint["config"]["model"].items() if key != "name"}
    remembered = {key: trained.training[key] for key in REMEMBERED if key in trained.training}
    weights = {WEIGHTS_PREFIX + name: value for name, value in trained.model.state_dict().items()}
    converted = MLIPInferenceCheckpoint(
        model_config=OmegaConf.create(
            hydra_config(settings, scaling_of(checkpoint, MAX_ATOMIC_NUMBER), remembered, names)
        ),
        model_state_dict=weights,
        ema_state_dict={"n_averaged": torch.tensor(1), **{f"module.{name}": value for name, value in weights.items()}},
        tasks_config=OmegaConf.create(list(map(_task, names))),
    )
    buffer = io.BytesIO()
    torch.save(converted, buffer)
    with atomic_path(out) as scratch:
        scratch.write_bytes(buffer.getbuffer())
