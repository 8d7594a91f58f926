"""Choosing and scoring the samples on which a finished IS2RE model's interval is calibrated."""

from collections.abc import Iterator
from typing import Any

from ..models.atoms import AtomsSEGNN
from ..trust.surveying import ScoredBatch, calibration_of
from ..trust.uncertainty import FEWEST_SYSTEMS, Calibration
from .errors import batch_errors
from .labelled import evenly_spaced
from .scaling import LabelScaling

_TRAINING_SAMPLES = 2_000
_VALIDATION_SAMPLES = 5_000


def calibrated(
    model: Any, scaling: LabelScaling, training: Any, validation: Any, batch_size: int
) -> Calibration | None:
    """None if there are too few validation systems, or if the model may not give its features."""
    has_features = type(model).forward is AtomsSEGNN.forward
    if not has_features or len(validation.selected()) < FEWEST_SYSTEMS:
        return None

    def scored(dataset: Any, sample: list[int]) -> Iterator[ScoredBatch]:
        batches = batch_errors(
            model, scaling, dataset, sample, "energy", batch_size, return_features=True
        )
        for indices, outputs, errors in batches:
            structures = [dataset.structure(index) for index in indices]
            yield ScoredBatch(structures, outputs["features"], errors)

    learned = training.good_ones(evenly_spaced(training.selected(), _TRAINING_SAMPLES))
    held_out = validation.good_ones(evenly_spaced(validation.selected(), _VALIDATION_SAMPLES))
    labels = training.labels(learned, "energy")
    return calibration_of(model, scored(training, learned), labels, scored(validation, held_out))
