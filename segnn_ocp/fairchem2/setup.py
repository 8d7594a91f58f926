"""A model to train: new and fitted to the data, or from a checkpoint of either host."""

import logging
from typing import Any

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf
from torch import nn

from ..atoms.batch import collate
from ..atoms.structure import MAX_ATOMIC_NUMBER
from ..errors import UserError
from ..storage.checkpoint import load_inference_weights
from ..storage.fairchem2 import DISPLACEMENT_TASK, hydra_config, scaling_of
from ..tasks.dataset import evenly_spaced
from ..tasks.statistics import REFIT_SAMPLES, LabelStatistics, compositions, fit_per_element
from .dataset import open_split, read_recipe

log = logging.getLogger(__name__)


def new_model(segnn: Any, tasks: Any) -> nn.Module:
    """It has a head for each task, and no weight that no task uses, which would abort the training."""
    recipe, names = read_recipe(segnn), [task.name for task in tasks]
    settings, checkpoint, data = recipe["model"], recipe.get("checkpoint"), open_split(recipe, "train")
    if ("forces" in names) != bool(settings["forces"]):
        raise UserError("a force model needs the task forces, and no other model can have it.")
    if any(task.normalizer.mean != 0 or task.normalizer.rmsd != 1 or task.element_references for task in tasks):
        raise UserError("the model predicts in eV, so its tasks take no scaling; set segnn.dataset.train.transforms.")
    settings["relaxed_position_head"] = DISPLACEMENT_TASK in names
    sample = [data.structure(index) for index in evenly_spaced(data.selected(), 20_000)]
    earlier = checkpoint.get("segnn_ocp", {}) if checkpoint else {}
    remembered = {
        "elements": sorted({z for s in sample for z in s.numbers.tolist()}.union(earlier.get("elements", ()))),
        "start_heights": earlier.get("start_heights", {}) | data.start_heights(),
        "learned_positions": DISPLACEMENT_TASK in names and any(s.relaxed_positions is not None for s in sample),
    }
    fitted = LabelStatistics.of(data, ["energy", *["forces"] * ("forces" in names)])
    given = data.options.transforms.normalizer or data.options.transforms.element_references
    scaling = scaling_of(
        checkpoint if checkpoint and not given else _as_checkpoint(fitted, settings), MAX_ATOMIC_NUMBER
    )
    config = hydra_config(settings, scaling, remembered, names)
    model = hydra.utils.instantiate(config)
    if checkpoint:
        if checkpoint["config"]["model"].get("relaxed_position_head", False) != settings["relaxed_position_head"]:
            raise UserError(f"the task {DISPLACEMENT_TASK} must be there exactly if the checkpoint has that head.")
        load_inference_weights(model.backbone.model, checkpoint)
        if not given:
            _refit_shift(model.backbone, data)
            config["backbone"]["scaling"].update(
                mean=model.backbone.mean, references=model.backbone.references.tolist()
            )
    model.finetune_model_full_config = OmegaConf.create(config)  # fairchem saves this in place of the call to us
    return model


def _as_checkpoint(fitted: LabelStatistics, settings: dict[str, Any]) -> dict[str, Any]:
    return {
        "config": {"model": settings},
        "normalizers": {name: {"mean": mean, "rmsd": scale} for name, (mean, scale) in fitted.normalizers.items()},
        "elementrefs": {name: {"element_references": values} for name, values in fitted.references.items()},
    }


@torch.no_grad()
def _refit_shift(backbone: Any, data: Any) -> None:
    indices, errors = evenly_spaced(data.selected(), REFIT_SAMPLES), []
    for s in map(data.structure, indices):
        energy = backbone.model.eval()(collate([s], backbone.model.input_rule))["energy"].item()
        errors.append(
            s.label - energy * backbone.scales["energy"] - backbone.mean - backbone.references[s.numbers].sum()
        )
    if backbone.references.any():
        backbone.references += fit_per_element(compositions(data, indices), np.array(errors))
    else:
        backbone.mean += float(np.mean(errors))
    log.info("Refitted the energy's shift to the new labels, by %+.4g eV on average.", np.mean(errors))
