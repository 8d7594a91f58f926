"""A model to train: new and fitted to the data, or from a checkpoint of either host."""

from dataclasses import replace
from typing import Any

import hydra
import torch
from omegaconf import OmegaConf
from torch import nn

from ..errors import UserError
from ..models.atoms import AtomsSEGNN
from ..storage.checkpoint import Checkpoint, load_inference_weights
from ..storage.fairchem2 import DISPLACEMENT_TASK, hydra_config, remembered, scaling_of
from ..structures.structure import MAX_ATOMIC_NUMBER
from ..tasks.dataset import FINGERPRINT_SAMPLES, evenly_spaced
from ..training.collective import on_master
from ..training.run_state import RunState
from ..training.start import start_fine_tuning, start_new
from ..training.statistics import LabelStatistics, fitted_model_settings
from .dataset import open_split, read_recipe

_OUTPUTS = {"energy": {"level": "system"}, "forces": {"level": "atom"}}


def new_model(segnn: Any, tasks: Any) -> nn.Module:
    """It has a head for each task. A weight that no task uses would abort the training."""
    recipe = read_recipe(segnn)
    checkpoint = recipe.get("checkpoint")
    task_names = [task.name for task in tasks]
    _check_tasks(tasks, recipe["model"], checkpoint)
    dataset = open_split(recipe, "train")
    settings = fitted_model_settings(recipe["model"], dataset)
    has_head = DISPLACEMENT_TASK in task_names and not settings.get("sites")
    settings["relaxed_position_head"] = has_head
    model = AtomsSEGNN(**settings)

    outputs = {name: _OUTPUTS[name] for name in _OUTPUTS if name in model.predicts}
    statistics = on_master(lambda: LabelStatistics.of(dataset, outputs))
    state = on_master(lambda: RunState.of_training_data(dataset, statistics))
    if checkpoint:
        load_inference_weights(model, checkpoint)
        scaling = start_fine_tuning(model, dataset, statistics, outputs, checkpoint, batch_size=1)
        state = state.knowing(checkpoint, settings)
    else:
        scaling = start_new(model, dataset, statistics, outputs)
    state = _having_met(state.with_compositions(scaling.compositions), dataset, has_head)

    stored = {**scaling.as_in_a_checkpoint(), "config": {"model": settings}}
    config = hydra_config(
        settings, scaling_of(stored, MAX_ATOMIC_NUMBER), remembered(vars(state)), task_names
    )
    with torch.random.fork_rng(devices=[]):
        hosted = hydra.utils.instantiate(config)
    hosted.backbone.model.load_state_dict(model.state_dict())
    # fairchem saves this in place of the call to us
    hosted.finetune_model_full_config = OmegaConf.create(config)
    return hosted


def _check_tasks(tasks: Any, settings: dict[str, Any], checkpoint: Checkpoint | None) -> None:
    names = [task.name for task in tasks]
    if ("forces" in names) != bool(settings["forces"]):
        raise UserError("a force model needs the task forces, and no other model can have it.")
    for task in tasks:
        if task.normalizer.mean != 0 or task.normalizer.rmsd != 1 or task.element_references:
            raise UserError(
                "the model predicts in eV, so its tasks take no scaling; set "
                "segnn.dataset.train.transforms."
            )
    if settings.get("sites"):  # it moves no atoms, so that task is idle
        return
    if checkpoint and settings["relaxed_position_head"] != (DISPLACEMENT_TASK in names):
        raise UserError(
            f"the task {DISPLACEMENT_TASK} must be there exactly if the checkpoint has that head."
        )


def _having_met(state: RunState, dataset: Any, has_head: bool) -> RunState:
    """fairchem 2 saves the model's config as it is now, so this cannot wait for the training."""
    elements = set(state.elements)
    has_positions = False
    for index in evenly_spaced(dataset.selected(), FINGERPRINT_SAMPLES):
        structure = dataset.example(index)
        elements.update(structure.numbers.tolist())
        has_positions |= structure.relaxed_positions is not None
    learns_positions = has_positions and has_head
    return replace(state, elements=sorted(elements), learned_positions=learns_positions)
