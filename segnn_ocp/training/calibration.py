"""Choosing and scoring the samples that a finished model's interval or grades are fitted to."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..models.atoms import AtomsSEGNN
from ..trust.extrapolation import Grader, descriptors_of
from ..trust.surveying import ScoredBatch, calibration_of
from ..trust.uncertainty import FEWEST_SYSTEMS, Calibration
from .errors import batch_errors
from .labelled import evenly_spaced
from .scaling import LabelScaling

_TRAINING_SAMPLES = 2_000
_VALIDATION_SAMPLES = 5_000
_ATOMS = 100  # of each element for each frame, so that large frames fit in memory


def _has_features(model: Any) -> bool:
    return type(model).forward is AtomsSEGNN.forward


def grader_for(model: Any, scaling: LabelScaling, training: Any, batch_size: int) -> Grader | None:
    """None unless the model is a potential that gives its features."""
    if not (_has_features(model) and model.forces):
        return None
    sample = training.good_ones(evenly_spaced(training.selected(), _TRAINING_SAMPLES))
    batches = batch_errors(
        model, scaling, training, sample, "energy", batch_size, return_features=True
    )
    descriptors = []
    numbers = []
    for indices, outputs, _ in batches:
        features = outputs["features"].cpu().double().numpy()
        coordination = outputs["coordination"][:, 0].cpu().numpy()
        of_atoms = descriptors_of(model.network.irreps_hidden, features, coordination)
        elements = np.concatenate([training.structure(index).numbers for index in indices])
        for element in np.unique(elements):
            atoms = evenly_spaced(np.flatnonzero(elements == element), _ATOMS * len(indices))
            descriptors.append(of_atoms[atoms])
            numbers.append(elements[atoms])
    return Grader.fitted(np.vstack(descriptors), np.concatenate(numbers))


def calibrated(
    model: Any, scaling: LabelScaling, training: Any, validation: Any, batch_size: int
) -> Calibration | None:
    """None if there are too few validation systems, or if the model may not give its features."""
    if not _has_features(model) or len(validation.selected()) < FEWEST_SYSTEMS:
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
