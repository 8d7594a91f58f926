"""A model to train: new and fitted to the data, or from a checkpoint of either host."""

import logging
from typing import Any

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf
from torch import nn

from ..errors import UserError
from ..inference.flags import both_domains
from ..storage.checkpoint import load_inference_weights
from ..storage.fairchem2 import DISPLACEMENT_TASK, hydra_config, scaling_of
from ..structures.batch import collate
from ..structures.structure import MAX_ATOMIC_NUMBER
from ..tasks.dataset import evenly_spaced
from ..training.references import least_change
from ..training.statistics import (
    LabelStatistics,
    compositions,
    fit_adsorbate_offsets,
    fitted_model_settings,
    refit_sample,
    settled_compositions,
)
from .dataset import open_split, read_recipe

log = logging.getLogger(__name__)


def new_model(segnn: Any, tasks: Any) -> nn.Module:
    """It has a head for each task, and no weight that no task uses, which would abort
    the training.
    """
    recipe = read_recipe(segnn)
    names = [task.name for task in tasks]
    settings = recipe["model"]
    checkpoint = recipe.get("checkpoint")
    data = open_split(recipe, "train")
    if ("forces" in names) != bool(settings["forces"]):
        raise UserError("a force model needs the task forces, and no other model can have it.")
    if any(
        task.normalizer.mean != 0 or task.normalizer.rmsd != 1 or task.element_references
        for task in tasks
    ):
        raise UserError(
            "the model predicts in eV, so its tasks take no scaling; set "
            "segnn.dataset.train.transforms."
        )
    settings = fitted_model_settings(settings, data)
    settings["relaxed_position_head"] = DISPLACEMENT_TASK in names
    sample = [data.structure(index) for index in evenly_spaced(data.selected(), 20_000)]
    earlier = checkpoint.get("segnn_ocp", {}) if checkpoint else {}
    remembered = {
        "elements": sorted(
            {z for s in sample for z in s.numbers.tolist()}.union(earlier.get("elements", ()))
        ),
        "start_heights": earlier.get("start_heights", {}) | data.start_heights(),
        "domain": both_domains(earlier.get("domain", {}), data.domain()),
        "learned_positions": DISPLACEMENT_TASK in names
        and any(s.relaxed_positions is not None for s in sample),
    }
    fitted = LabelStatistics.of(data, ["energy", "forces"] if "forces" in names else ["energy"])
    given = data.options.transforms.normalizer or data.options.transforms.element_references
    scaling = scaling_of(
        checkpoint if checkpoint and not given else _as_checkpoint(fitted, settings),
        MAX_ATOMIC_NUMBER,
    )
    config = hydra_config(settings, scaling, remembered, names)
    model = hydra.utils.instantiate(config)
    if checkpoint:
        if (
            checkpoint["config"]["model"].get("relaxed_position_head", False)
            != settings["relaxed_position_head"]
        ):
            raise UserError(
                f"the task {DISPLACEMENT_TASK} must be there exactly if the checkpoint has that "
                "head."
            )
        load_inference_weights(model.backbone.model, checkpoint)
        if not given:
            _refit_shift(model.backbone, data, earlier)
            energy = model.backbone.scaling["energy"]
            config["backbone"]["scaling"].update(
                mean=float(energy.shift), references=energy.references.tolist()
            )
    # fairchem saves this in place of the call to us
    model.finetune_model_full_config = OmegaConf.create(config)
    return model


def _as_checkpoint(fitted: LabelStatistics, settings: dict[str, Any]) -> dict[str, Any]:
    return {
        "config": {"model": settings},
        "normalizers": {
            name: {"mean": mean, "rmsd": scale}
            for name, (mean, scale) in fitted.normalizers.items()
        },
        "elementrefs": {
            name: {"element_references": values} for name, values in fitted.references.items()
        },
    }


@torch.no_grad()
def _refit_shift(backbone: Any, data: Any, earlier: dict[str, Any]) -> None:
    indices = refit_sample(data, "energy", per_element=True)
    errors = []
    for structure in map(data.structure, indices):
        batch = collate([structure], backbone.model.input_rule)
        errors.append(
            structure.label
            - backbone.in_physical_units(backbone.model.eval()(batch), batch)["energy"].item()
        )
    energy = backbone.scaling["energy"]
    if backbone.model.is_additive and not energy.references.any():
        fit_adsorbate_offsets(backbone.model, data, indices, np.array(errors) / float(energy.scale))
    elif energy.references.any():
        settled = settled_compositions(earlier, "energy", energy.references.numpy())
        energy.references += torch.from_numpy(
            least_change(compositions(data, indices), np.array(errors), settled)
        )
    else:
        energy.shift += float(np.mean(errors))
    log.info(
        "Refitted the energy's shift to the new labels, by %+.4g eV on average.", np.mean(errors)
    )
