"""Calibrating the interval of a finished IS2RE model, and its widths for a report."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from ...inference.trust import judged
from ...inference.uncertainty import FEWEST_SYSTEMS, Calibration, Surroundings, surroundings_of
from ...models.atoms import AtomsSEGNN
from ...storage.checkpoint import BEST, Checkpoint, write_checkpoint
from ...structures.scene import scene_of
from ...structures.structure import Structure
from ...training.labelled import evenly_spaced
from .scaling import errors_by_batch

if TYPE_CHECKING:
    from ..trainer import SEGNNTrainer

_TRAINING_SAMPLES = 2_000
_VALIDATION_SAMPLES = 5_000


def calibrate(trainer: "SEGNNTrainer", best: Checkpoint) -> dict[str, Any] | None:
    """Adds the calibration to the best checkpoint, whose weights the trainer holds, and
    returns it.
    """
    model = trainer._unwrapped_model
    training = trainer.train_dataset
    validation = trainer.val_dataset
    if not (
        type(model).forward is AtomsSEGNN.forward
        and trainer.state.domain
        and "energy" in trainer.output_targets
    ):
        return None
    if len(validation.selected()) < FEWEST_SYSTEMS:
        return None
    sample = training.good_ones(evenly_spaced(training.selected(), _TRAINING_SAMPLES))
    calibration = Calibration.of_training(
        *_survey(trainer, training, sample), training.labels(sample, "energy")
    )
    sample = validation.good_ones(evenly_spaced(validation.selected(), _VALIDATION_SAMPLES))
    calibration.set_coverage(*_survey(trainer, validation, sample))
    best["segnn_ocp"]["calibration"] = calibration.stored()
    write_checkpoint(trainer.checkpoints.path(BEST), best)
    return calibration.stored()


def _survey(
    trainer: "SEGNNTrainer", dataset: Any, sample: list[int]
) -> tuple[list[Surroundings], np.ndarray]:
    model = trainer._unwrapped_model
    systems = []
    errors = []
    for indices, out, of_batch in errors_by_batch(
        trainer, dataset, sample, "energy", return_features=True
    ):
        errors.append(of_batch)
        systems += [
            surroundings_of(model, s, own, scene_of(s))
            for s, own in _split(dataset, indices, out["features"])
        ]
    return systems, np.concatenate(errors)


def _split(
    dataset: Any, indices: list[int], features: Tensor
) -> Iterator[tuple[Structure, np.ndarray]]:
    rows = features.cpu().double().numpy()
    first = 0
    for structure in map(dataset.structure, indices):
        yield structure, rows[first : first + len(structure.numbers)]
        first += len(structure.numbers)


def half_widths(trainer: "SEGNNTrainer", batch: Data, features: Tensor, dataset: Any) -> Tensor:
    """`[systems]` in eV."""
    assert trainer.calibration is not None
    known = trainer._unwrapped_model, vars(trainer.state), trainer.calibration
    systems = _split(dataset, batch.sample_numbers.tolist(), features)
    return torch.tensor(
        [judged(*known, structure, scene_of(structure), own)[0] for structure, own in systems]
    )
