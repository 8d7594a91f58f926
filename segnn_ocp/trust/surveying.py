"""From a model's features for whole batches, to its calibration and to the intervals' widths."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..models.atoms import AtomsSEGNN
from ..structures.structure import Structure
from .judging import judged
from .scene import scene_of
from .uncertainty import Calibration, Surroundings, surroundings_of


class ScoredBatch(NamedTuple):
    structures: Sequence[Structure]
    features: Tensor  # [atoms, irreps_hidden.dim]
    errors: np.ndarray  # [systems], eV


def calibration_of(
    model: AtomsSEGNN,
    training: Iterable[ScoredBatch],
    training_labels: np.ndarray,
    validation: Iterable[ScoredBatch],
) -> Calibration:
    calibration = Calibration.of_training(*_survey(model, training), training_labels)
    calibration.set_coverage(*_survey(model, validation))
    return calibration


def half_widths_of(
    model: AtomsSEGNN,
    training_data: Mapping[str, Any],
    calibration: Calibration,
    structures: Sequence[Structure],
    features: Tensor,
) -> list[float]:
    """In eV, for the structures of one batch."""
    widths = []
    for structure, rows in _by_structure(structures, features):
        scene = scene_of(structure)
        width, _ = judged(model, training_data, calibration, structure, scene, rows)
        widths.append(width)
    return widths


def _survey(
    model: AtomsSEGNN, batches: Iterable[ScoredBatch]
) -> tuple[list[Surroundings], np.ndarray]:
    systems = []
    errors = []
    for batch in batches:
        errors.append(batch.errors)
        for structure, rows in _by_structure(batch.structures, batch.features):
            systems.append(surroundings_of(model, structure, rows, scene_of(structure)))
    return systems, np.concatenate(errors)


def _by_structure(
    structures: Sequence[Structure], features: Tensor
) -> Iterator[tuple[Structure, np.ndarray]]:
    ends = np.cumsum([len(structure.numbers) for structure in structures])
    return zip(structures, np.split(features.cpu().double().numpy(), ends[:-1]), strict=True)
