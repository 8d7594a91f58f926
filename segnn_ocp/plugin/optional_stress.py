"""A loss term for the stress with `optional: true` counts only where a stress can be learned."""

import copy
import logging
from typing import Any

from ..config.files import Config
from ..config.schema import Output
from ..tasks.s2ef import S2efDataset
from ..training.collective import on_master
from .compat import registered

log = logging.getLogger(__name__)


def with_optional_stress(config: Config, mode: str) -> Config:
    """Adds the stress to the outputs if so. The trainers pass over a term that has no output."""
    is_open = "stress" not in config["outputs"] and any(
        "stress" in term for term in config["loss_functions"]
    )
    can_learn = config["trainer"] != "ocp" and config["model"].get("forces") == "gradient"
    if not (is_open and can_learn and mode == "train"):
        return config
    settings = config["dataset"]["train"]
    if not on_master(lambda: _has_stress(settings)):
        return config
    log.info("The stress is learned too; --dataset.train.stress_key=none leaves it out.")
    stress = Output().model_dump(exclude_none=True)
    return {**config, "outputs": {**config["outputs"], "stress": stress}}


def _has_stress(settings: dict[str, Any]) -> bool:
    dataset = registered("dataset", settings["format"])(copy.deepcopy(settings))
    return isinstance(dataset, S2efDataset) and dataset.has_stress()
