"""Released parts of the trainer that took the trainer itself, in terms of their successors."""

from collections.abc import Iterator
from typing import Any

import torch

from ..plugin.parts.checkpoints import CheckpointFolder
from ..plugin.parts.scaling import for_fairchem, from_fairchem
from ..plugin.trainer import SEGNNTrainer
from ..storage.checkpoint import BEST, Checkpoint, write_checkpoint
from ..training.errors import BatchErrors, batch_errors
from ..training.scaling import LabelScaling
from ..training.start import resumed_scaling, start_fine_tuning, start_offsets_of
from ..training.statistics import LabelStatistics
from ..trust.surveying import half_widths_of


class Checkpoints(CheckpointFolder):
    def __init__(self, trainer: Any) -> None:
        super().__init__(trainer.config["cmd"]["checkpoint_dir"])
        self.trainer = trainer
        self.seen_elements = trainer.seen.elements
        self.seen_relaxed_positions = trainer.seen.relaxed_positions
        self.load_weights = trainer.load_weights
        self.resume = trainer.resume

    def write(self, name: str, training_state: bool, metrics: dict | None = None) -> None:
        self.trainer.save(metrics, name, training_state)


def _use(trainer: Any, scaling: LabelScaling) -> None:
    scaling.tie_to(trainer._unwrapped_model, trainer.output_targets)
    trainer.normalizers, trainer.elementrefs = for_fairchem(scaling, trainer.device)


def _scaling_of(trainer: Any) -> LabelScaling:
    return from_fairchem(trainer.normalizers, trainer.elementrefs)


def use_statistics(trainer: Any, statistics: LabelStatistics) -> None:
    _use(trainer, statistics.scaling())


def use_checkpoints(trainer: Any, checkpoint: Checkpoint) -> None:
    _use(trainer, resumed_scaling(trainer._unwrapped_model, checkpoint, trainer.output_targets))


def start_offsets(trainer: Any, dataset: Any) -> None:
    start_offsets_of(trainer._unwrapped_model, dataset, _scaling_of(trainer))


def adapt_for_fine_tuning(
    trainer: Any, dataset: Any, statistics: LabelStatistics, checkpoint: Checkpoint
) -> None:
    model = trainer._unwrapped_model
    size = trainer.config["optim"]["batch_size"]
    scaling = start_fine_tuning(
        model, dataset, statistics, trainer.output_targets, checkpoint, size
    )
    _use(trainer, scaling)
    if hasattr(trainer, "state"):
        trainer.state = trainer.state.with_compositions(scaling.compositions)


def errors_by_batch(
    trainer: Any, dataset: Any, sample: list[int], name: str, **options: bool
) -> Iterator[BatchErrors]:
    model = trainer._unwrapped_model
    size = trainer.config["optim"]["batch_size"]
    return batch_errors(model, _scaling_of(trainer), dataset, sample, name, size, **options)


def calibrate(trainer: Any, best: Checkpoint) -> dict[str, Any] | None:
    calibration = trainer.fitted_calibration()
    if calibration is None:
        return None
    best["segnn_ocp"]["calibration"] = calibration.stored()
    write_checkpoint(trainer.checkpoint_folder.path(BEST), best)
    return calibration.stored()


def half_widths(trainer: Any, batch: Any, features: torch.Tensor, dataset: Any) -> torch.Tensor:
    structures = [dataset.structure(index) for index in batch.sample_numbers.tolist()]
    known = trainer._unwrapped_model, vars(trainer.state), trainer.calibration
    return torch.tensor(half_widths_of(*known, structures, features))


def evaluate(trainer: Any, loader: Any) -> Any:
    return SEGNNTrainer.outcomes(trainer, loader)


def chunk_of(trainer: Any, batch: Any, out: dict[str, torch.Tensor], dataset: Any) -> Any:
    return SEGNNTrainer._chunk(trainer, batch, out, dataset)
