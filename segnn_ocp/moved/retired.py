"""Released functions that nothing here calls any more, written in terms of their successors."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import torch

from ..config import checking
from ..config.files import Config
from ..errors import UserError
from ..inference.predictor import Predictor
from ..launch.cluster import Partition
from ..launch.host import Catalogue
from ..launch.limits import time_limit
from ..library.prediction import predict
from ..models.loading import read_model
from ..storage.checkpoint import Checkpoint
from ..structures.roles import as_selection, parse_selection, with_roles
from ..structures.structure import Structure


def parse_elements(text: str | None) -> list[int] | None:
    if (selection := parse_selection(text)) and not selection.elements:
        raise UserError(f"expected element symbols, such as H,C,O, not {text!r}.")
    return list(selection.elements) if selection else None


def tag_by_elements(structure: Structure, adsorbate: list[int] | None) -> Structure:
    return (
        structure if adsorbate is None else with_roles(structure, "legacy", as_selection(adsorbate))
    )


def checked_config(
    written: Config, mode: str, folder: Path, checkpoint: Checkpoint | None = None
) -> Config:
    return checking.checked_config(written, mode, folder, checkpoint, Catalogue())


def with_own_optimizer(config: Config, saved: Config) -> Config:
    """`config.stored_settings.with_stored_settings` keeps all of a run's settings."""
    names = ("optimizer", "optimizer_params", "lr_initial")
    kept = {name: value for name, value in saved["optim"].items() if name in names}
    return {**config, "optim": {**config["optim"], **kept}}


def accounting_limit(names: list[str], qos: object, account: object) -> tuple[float, str]:
    """`launch.limits.time_limit` also knows the partition's own limit."""
    limits = [time_limit(Partition(name, False, math.inf, ()), qos, account) for name in names]
    return min((limit[:2] for limit in limits if limit.minutes < math.inf), default=(math.inf, ""))


class TrainedModel:
    """`load_model` gives one module that holds all of this."""

    def __init__(
        self,
        path: str | Path,
        device: torch.device,
        dtype: torch.dtype = torch.float32,
        **changes: Any,
    ) -> None:
        loaded = read_model(path, **changes).to(device, dtype).requires_grad_(False)
        self.model = loaded.model
        self.training = loaded.training_data
        self.seen_elements = loaded.elements
        scaling = loaded.scaling[next(iter(loaded.targets))]
        self.mean = float(scaling.shift)
        self.scale = float(scaling.scale)
        self.references = scaling.references.cpu().numpy()


def write_predictions(
    predictor: Predictor, files: Sequence[Path], stream: IO[str], *, spread: bool, **options: Any
) -> None:
    """`predict` writes the spread of every ensemble."""
    options["adsorbate"] = as_selection(options.get("adsorbate"))
    predict(predictor.model, files, out=stream, keep=False, **options)
