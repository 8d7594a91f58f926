"""A trainer's normalisers and element references: fitted, given, or taken over for fine-tuning."""

import logging
from typing import Any

import numpy as np
import torch
from fairchem.core.modules.normalization.element_references import LinearReferences
from fairchem.core.modules.normalization.normalizer import Normalizer, create_normalizer
from fairchem.core.trainers import OCPTrainer

from ..launch.collective import on_master
from ..storage.checkpoint import Checkpoint
from ..tasks.dataset import TaskDataset, evenly_spaced
from ..tasks.statistics import REFIT_SAMPLES, LabelStatistics, compositions, fit_per_element

log = logging.getLogger(__name__)


def use_statistics(trainer: OCPTrainer, statistics: LabelStatistics) -> None:
    pairs, device = statistics.normalizers.items(), trainer.device
    trainer.normalizers = {name: Normalizer(float(shift), float(scale)).to(device) for name, (shift, scale) in pairs}
    trainer.elementrefs = {name: _references(values, device) for name, values in statistics.references.items()}
    _tie_gradients(trainer)


def use_checkpoints(trainer: OCPTrainer, checkpoint: Checkpoint) -> None:
    states, device = checkpoint["normalizers"].items(), trainer.device
    trainer.normalizers = {name: create_normalizer(state_dict=state).to(device) for name, state in states}
    saved = (checkpoint.get("elementrefs") or {}).items()
    trainer.elementrefs = {name: _references(state["element_references"], device) for name, state in saved}
    _tie_gradients(trainer)


def _tie_gradients(trainer: OCPTrainer) -> None:
    """Gradients of the model's output are in the energy's scale, whatever was fitted before."""
    if trainer.config["model"].get("forces") == "gradient":
        for name in trainer.output_targets.keys() & {"forces", "stress"}:
            trainer.normalizers[name] = Normalizer(0.0, float(trainer.normalizers["energy"].rmsd)).to(trainer.device)


def _references(values: Any, device: torch.device) -> LinearReferences:
    return LinearReferences(torch.as_tensor(values, dtype=torch.float64).clone()).to(device)


def adapt_for_fine_tuning(
    trainer: OCPTrainer, dataset: TaskDataset, statistics: LabelStatistics, checkpoint: Checkpoint
) -> None:
    """With the checkpoint's scaling in place: take what the config gives, and refit the shift to the new labels."""
    old_references = set(trainer.elementrefs)
    settings = dataset.options.transforms.element_references
    files = (settings and settings.model_extra) or {}
    for name in statistics.references.keys() - (old_references - files.keys()):
        trainer.elementrefs[name] = _references(statistics.references[name], trainer.device)
    same_labels = statistics.fingerprint == checkpoint.get("segnn_ocp", {}).get("fingerprint")
    for name, (shift, scale) in statistics.normalizers.items():  # no shift is fitted to a vector
        if name in statistics.given or name not in trainer.normalizers:
            trainer.normalizers[name] = Normalizer(float(shift), float(scale)).to(trainer.device)
            log.info("The normaliser of %s is the config's: mean %.6g, deviation %.6g.", name, shift, scale)
        elif (
            (shift or name in trainer.elementrefs)
            and trainer.output_targets[name]["level"] == "system"
            and (not same_labels or name in files or name in statistics.references.keys() - old_references)
        ):
            _refit_shift(trainer, dataset, name, per_element=name in trainer.elementrefs and name not in files)
    _tie_gradients(trainer)


def _refit_shift(trainer: OCPTrainer, dataset: TaskDataset, name: str, per_element: bool) -> None:
    """To the model's errors, not to the labels' mean, which would move a model that is right on a narrower set."""
    sample = evenly_spaced(dataset.selected(), REFIT_SAMPLES)
    errors = on_master(lambda: _errors(trainer, dataset, sample, name))
    if per_element:
        changes = fit_per_element(compositions(dataset, sample), errors)
        references = trainer.elementrefs[name].element_references
        references[: len(changes)] += torch.from_numpy(changes[: len(references)]).to(references.device)
        log.info("Refitted the element references of %s to the new labels; the scale stays.", name)
    else:
        trainer.normalizers[name].mean += float(errors.mean())
        log.info("Refitted the shift of %s to the new labels, by %+.4g; the scale stays.", name, errors.mean())


@torch.no_grad()
def _errors(trainer: OCPTrainer, dataset: TaskDataset, sample: list[int], name: str) -> np.ndarray:
    model, size, errors = trainer._unwrapped_model.eval(), trainer.config["optim"]["batch_size"], []
    for start in range(0, len(sample), size):
        batch = dataset.load_batch(sample[start : start + size], None).to(trainer.device)
        predicted = trainer._denorm_preds(name, model(batch)[name].detach().double().view(-1, 1), batch)
        errors.append((batch[name].view(-1) - predicted.view(-1)).cpu())
    return torch.cat(errors).numpy()
