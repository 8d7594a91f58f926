"""How a model takes its shift, scale, references and offsets from the data, under every host.

A host does four things, in this order:

1. It builds the model from `statistics.fitted_model_settings`.
2. It attaches the model to the training data, so that their atoms get their roles.
3. It takes the `LabelStatistics` of those data.
4. It calls `start_new`, or loads a checkpoint's weights and calls `start_fine_tuning`.

Both return the scaling that the host is to use. Every rank must call them.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from ..models.atoms import AtomsSEGNN
from ..models.targets import Target
from ..storage.checkpoint import Checkpoint
from .collective import on_master
from .errors import batch_errors
from .fingerprints import STATISTICS_SAMPLES
from .references import least_change, span_of
from .scaling import LabelScaling, Outputs
from .statistics import (
    LabelStatistics,
    compositions,
    fit_adsorbate_offsets,
    labelled_sample,
    refit_sample,
    settled_compositions,
)

log = logging.getLogger(__name__)

_ANOTHER_UNIT = 20  # a ratio of two medians


def start_new(
    model: Any, dataset: Any, statistics: LabelStatistics, outputs: Outputs
) -> LabelScaling:
    scaling = statistics.scaling()
    scaling.tie_to(model, outputs)
    start_offsets_of(model, dataset, scaling)
    return scaling


def start_offsets_of(model: Any, dataset: Any, scaling: LabelScaling) -> None:
    """An additive model has no shift, so its offsets are fitted to the labels in its place."""
    target = _target_with_offsets(model, scaling)
    if target is None:
        return
    sample = labelled_sample(dataset, target, STATISTICS_SAMPLES)
    shift, scale = scaling.normalizers[target]
    normalised = (dataset.labels(sample, target) - shift) / scale
    model.adsorbate_offsets.zero_()
    fit_adsorbate_offsets(model, dataset, sample, normalised)


def resumed_scaling(model: nn.Module, checkpoint: Checkpoint, outputs: Outputs) -> LabelScaling:
    """For going on with a checkpoint as it is, or for predicting with it."""
    scaling = LabelScaling.of_checkpoint(checkpoint)
    scaling.tie_to(model, outputs)
    return scaling


def start_fine_tuning(
    model: nn.Module,
    dataset: Any,
    statistics: LabelStatistics,
    outputs: Outputs,
    checkpoint: Checkpoint,
    batch_size: int,
) -> LabelScaling:
    """The model has the checkpoint's weights, so it keeps its scale unless the config gives one.

    If the labels are new, whatever shifts the outputs is refitted to them.
    """
    scaling = resumed_scaling(model, checkpoint, outputs)
    training_data = checkpoint.get("segnn_ocp", {})
    settled = {
        name: settled_compositions(training_data, name, scaling.references.get(name, np.zeros(0)))
        for name in statistics.normalizers
    }
    from_files = _targets_with_reference_files(dataset)
    kept_references = scaling.references.keys() - from_files
    new_references = statistics.references.keys() - kept_references
    for name in new_references:
        scaling.references[name] = statistics.references[name].copy()
    has_new_labels = statistics.fingerprint != training_data.get("fingerprint")
    _warn_of_other_units(dataset, statistics.medians, training_data.get("medians", {}))

    refit = _Refit(model, dataset, scaling, batch_size)
    for name, (shift, scale) in statistics.normalizers.items():
        has_references = name in scaling.references
        has_shift = outputs[name]["level"] == "system" and (bool(shift) or has_references)
        if name in statistics.given or name not in scaling.normalizers:
            scaling.normalizers[name] = shift, scale
            origin = "the config's" if name in statistics.given else "new"
            message = "The normaliser of %s is %s: mean %.6g, deviation %.6g."
            log.info(message, name, origin, shift, scale)
        elif not (has_new_labels or name in new_references) or _is_difference(model, name):
            continue
        elif name == _target_with_offsets(model, scaling):
            refit.offsets(name)
        elif has_shift and has_references and name not in from_files:
            refit.references(name, settled[name])
        elif has_shift:
            refit.shift(name)

    scaling.compositions = dict(statistics.compositions or scaling.compositions)
    for name in kept_references & settled.keys():
        new_span = statistics.compositions.get(name, np.zeros(0))
        scaling.compositions[name] = span_of(settled[name], new_span)
    scaling.tie_to(model, outputs)
    return scaling


def _warn_of_other_units(dataset: Any, now: dict[str, float], before: dict[str, float]) -> None:
    for name, target in (dataset.options.targets or {}).items():
        smaller, larger = sorted([abs(now[name]), abs(before.get(name, 0.0))])
        if target.get("unit") and larger > _ANOTHER_UNIT * smaller > 0:
            log.warning(
                "the labels of %s lie near %.4g, but the checkpoint's near %.4g. If yours are not "
                "in %s, give their unit under `targets`.",
                *(name, now[name], before[name], target["unit"]),
            )


def _target_with_offsets(model: Any, scaling: LabelScaling) -> str | None:
    """Element references leave nothing for the offsets to do."""
    if not getattr(model, "is_additive", False):
        return None
    is_fitted = model.target in scaling.normalizers and model.target not in scaling.references
    return model.target if is_fitted else None


def _is_difference(model: Any, name: str) -> bool:
    """Its shift follows from those of its two targets."""
    return isinstance(model, AtomsSEGNN) and bool(model.targets.get(name, Target()).difference)


def _targets_with_reference_files(dataset: Any) -> set[str]:
    settings = dataset.options.transforms.element_references
    return set(settings.model_extra or ()) if settings else set()


@dataclass
class _Refit:
    """Each method fits to the model's errors on the new labels.

    A fit to the labels themselves would move a model that is right on a narrower set of data.
    """

    model: nn.Module
    dataset: Any
    scaling: LabelScaling
    batch_size: int

    def offsets(self, target: str) -> None:
        sample = refit_sample(self.dataset, target, per_element=False)
        _, scale = self.scaling.normalizers[target]
        normalised = self._errors(sample, target) / scale
        fit_adsorbate_offsets(self.model, self.dataset, sample, normalised)
        log.info("Refitted the shift of each adsorbate element to the new labels; the scale stays.")

    def references(self, target: str, settled: np.ndarray) -> None:
        sample = refit_sample(self.dataset, target, per_element=True)
        counts = compositions(self.dataset, sample)
        changes = least_change(counts, self._errors(sample, target), settled)
        references = self.scaling.references[target]
        references[: len(changes)] += changes[: len(references)]
        message = "Refitted the element references of %s to the new labels; the scale stays."
        log.info(message, target)

    def shift(self, target: str) -> None:
        sample = refit_sample(self.dataset, target, per_element=False)
        change = float(self._errors(sample, target).mean())
        shift, scale = self.scaling.normalizers[target]
        self.scaling.normalizers[target] = shift + change, scale
        message = "Refitted the shift of %s to the new labels, by %+.4g; the scale stays."
        log.info(message, target, change)

    def _errors(self, sample: list[int], target: str) -> np.ndarray:
        batches = batch_errors(
            self.model, self.scaling, self.dataset, sample, target, self.batch_size
        )
        return on_master(lambda: np.concatenate([batch.errors for batch in batches]))
