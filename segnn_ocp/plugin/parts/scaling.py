"""A trainer's normalisers and element references: fitted, given, or taken over for fine-tuning."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from fairchem.core.modules.normalization.element_references import LinearReferences
from fairchem.core.modules.normalization.normalizer import Normalizer, create_normalizer
from fairchem.core.trainers import OCPTrainer

from ...models.atoms import AtomsSEGNN
from ...storage.checkpoint import Checkpoint
from ...tasks.dataset import TaskDataset
from ...training.collective import on_master
from ...training.fingerprints import STATISTICS_SAMPLES
from ...training.references import least_change, span_of
from ...training.statistics import (
    LabelStatistics,
    compositions,
    fit_adsorbate_offsets,
    labelled_sample,
    refit_sample,
    settled_compositions,
)

log = logging.getLogger(__name__)


def use_statistics(trainer: OCPTrainer, statistics: LabelStatistics) -> None:
    pairs = statistics.normalizers.items()
    device = trainer.device
    trainer.normalizers = {
        name: Normalizer(float(shift), float(scale)).to(device) for name, (shift, scale) in pairs
    }
    trainer.elementrefs = {
        name: _references(values, device) for name, values in statistics.references.items()
    }
    _tie_gradients(trainer)


def use_checkpoints(trainer: OCPTrainer, checkpoint: Checkpoint) -> None:
    states = checkpoint["normalizers"].items()
    device = trainer.device
    trainer.normalizers = {
        name: create_normalizer(state_dict=state).to(device) for name, state in states
    }
    saved = (checkpoint.get("elementrefs") or {}).items()
    trainer.elementrefs = {
        name: _references(state["element_references"], device) for name, state in saved
    }
    _tie_gradients(trainer)


def _tie_gradients(trainer: OCPTrainer) -> None:
    """Gradients of the model's output are in the energy's scale, whatever was fitted before.

    A repulsive core is in eV, so the model learns what its outputs' units are.
    """
    for part in trainer._unwrapped_model.modules():
        for name in (
            part.output_units.keys() & trainer.normalizers.keys()
            if isinstance(part, AtomsSEGNN)
            else ()
        ):
            part.output_units[name] = float(trainer.normalizers[name].rmsd)
    if getattr(trainer._unwrapped_model, "forces", None) == "gradient":
        for name in trainer.output_targets.keys() & {"forces", "stress"}:
            trainer.normalizers[name] = Normalizer(
                0.0, float(trainer.normalizers["energy"].rmsd)
            ).to(trainer.device)


def _references(values: Any, device: torch.device) -> LinearReferences:
    return LinearReferences(torch.as_tensor(values, dtype=torch.float64).clone()).to(device)


def adapt_for_fine_tuning(
    trainer: OCPTrainer, dataset: TaskDataset, statistics: LabelStatistics, checkpoint: Checkpoint
) -> None:
    """With the checkpoint's scaling in place: take what the config gives, and refit the shift to
    the new labels.
    """
    old_references = set(trainer.elementrefs)
    settings = dataset.options.transforms.element_references
    files = (settings and settings.model_extra) or {}
    for name in statistics.references.keys() - (old_references - files.keys()):
        trainer.elementrefs[name] = _references(statistics.references[name], trainer.device)
    same_labels = statistics.fingerprint == checkpoint.get("segnn_ocp", {}).get("fingerprint")
    for name, (shift, scale) in statistics.normalizers.items():
        has_shift = bool(shift) or name in trainer.elementrefs  # a vector has neither
        has_new_references = name in files or name in statistics.references.keys() - old_references
        if name in statistics.given or name not in trainer.normalizers:
            trainer.normalizers[name] = Normalizer(float(shift), float(scale)).to(trainer.device)
            log.info(
                "The normaliser of %s is the config's: mean %.6g, deviation %.6g.",
                name,
                shift,
                scale,
            )
        elif name == _additive_target(trainer) and name not in trainer.elementrefs:
            if not same_labels:
                _refit_offsets(trainer, dataset, name)
        elif (
            has_shift
            and trainer.output_targets[name]["level"] == "system"
            and (has_new_references or not same_labels)
        ):
            _refit_shift(
                trainer,
                dataset,
                name,
                checkpoint,
                name in trainer.elementrefs and name not in files,
            )
    state = getattr(trainer, "state", None)
    for name in old_references - files.keys() if state else ():
        old = _settled(checkpoint, name)
        new = statistics.compositions.get(name, np.zeros(0))
        state.compositions[name] = torch.from_numpy(span_of(old, new).copy())  # type: ignore[union-attr]
    _tie_gradients(trainer)


def _additive_target(trainer: OCPTrainer) -> str | None:
    model = trainer._unwrapped_model
    return model.target if getattr(model, "is_additive", False) else None


def start_offsets(trainer: OCPTrainer, dataset: TaskDataset) -> None:
    """Those of a new model follow from the labels."""
    name = _additive_target(trainer)
    if name and name in trainer.normalizers and name not in trainer.elementrefs:
        sample = labelled_sample(dataset, name, STATISTICS_SAMPLES)
        normalizer = trainer.normalizers[name]
        labels = (dataset.labels(sample, name) - float(normalizer.mean)) / float(normalizer.rmsd)
        fit_adsorbate_offsets(trainer._unwrapped_model, dataset, sample, labels)


def _refit_offsets(trainer: OCPTrainer, dataset: TaskDataset, name: str) -> None:
    sample = refit_sample(dataset, name, per_element=False)
    errors = on_master(lambda: _errors(trainer, dataset, sample, name))
    fit_adsorbate_offsets(
        trainer._unwrapped_model, dataset, sample, errors / float(trainer.normalizers[name].rmsd)
    )
    log.info("Refitted the shift of each adsorbate element to the new labels; the scale stays.")


def _settled(checkpoint: Checkpoint, name: str) -> np.ndarray:
    saved = (checkpoint.get("elementrefs") or {}).get(name, {"element_references": ()})
    return settled_compositions(
        checkpoint.get("segnn_ocp", {}), name, np.asarray(saved["element_references"])
    )


def _refit_shift(
    trainer: OCPTrainer, dataset: TaskDataset, name: str, checkpoint: Checkpoint, per_element: bool
) -> None:
    """To the model's errors, not to the labels' mean, which would move a model that is right on a
    narrower set.
    """
    sample = refit_sample(dataset, name, per_element)
    errors = on_master(lambda: _errors(trainer, dataset, sample, name))
    if per_element:
        changes = least_change(compositions(dataset, sample), errors, _settled(checkpoint, name))
        references = trainer.elementrefs[name].element_references
        references[: len(changes)] += torch.from_numpy(changes[: len(references)]).to(
            references.device
        )
        log.info("Refitted the element references of %s to the new labels; the scale stays.", name)
    else:
        trainer.normalizers[name].mean += float(errors.mean())
        log.info(
            "Refitted the shift of %s to the new labels, by %+.4g; the scale stays.",
            name,
            errors.mean(),
        )


def _errors(trainer: OCPTrainer, dataset: TaskDataset, sample: list[int], name: str) -> np.ndarray:
    return np.concatenate(
        [errors for _, _, errors in errors_by_batch(trainer, dataset, sample, name)]
    )


@torch.no_grad()
def errors_by_batch(
    trainer: OCPTrainer, dataset: TaskDataset, sample: list[int], name: str, **options: bool
) -> Iterator[tuple[list[int], dict[str, torch.Tensor], np.ndarray]]:
    """Each batch's samples, the model's outputs, and the labels less the predictions.

    No other rank takes part.
    """
    model = trainer._unwrapped_model.eval()
    size = trainer.config["optim"]["batch_size"]
    for start in range(0, len(sample), size):
        batch = dataset.load_batch(sample[start : start + size], None).to(trainer.device)
        out = model(batch, **options)
        predicted = trainer._denorm_preds(name, out[name].detach().double().view(-1, 1), batch)
        yield (
            sample[start : start + size],
            out,
            (batch[name].view(-1) - predicted.view(-1)).cpu().numpy(),
        )
