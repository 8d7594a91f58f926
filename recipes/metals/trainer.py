"""Learning from energies that name no site: each goes to the system that explains it best."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch_geometric.data import Data

from segnn_ocp.plugin.trainer import SEGNNTrainer

from .model import ModelOfSources
from .samples import Group, Sample

_LOWEST_WEIGHT = 1.5  # of the error of the lowest energy, beside that of the matched ones
_UNNAMED_WEIGHT = 0.7
_BOUND_WEIGHT = 0.3
# eV. A site with no energy of its own was not stable, so it is not the one to report.
_ABOVE_LOWEST = 0.05
_UNFIT = 1e3
_SMALL_ERROR = 0.03  # eV, below which the loss is quadratic
_WEIGHT_OF_A_SAMPLE = 25.0  # typically


def matched(group: Group, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """A label and a weight for each system, and whether the lowest energy is that of a minimum.

    If it is, a system without an energy must not lie below it.
    """
    costs = np.square(group.energies[:, None] - predicted) + _UNFIT * ~group.fits
    rows, columns = linear_sum_assignment(costs - _UNFIT / 2 * group.is_named[:, None])
    is_allowed = group.fits[rows, columns]
    rows = rows[is_allowed]
    columns = columns[is_allowed]
    has_minimum = not group.is_upright[columns[rows == group.energies.argmin()]].any()
    floor = group.energies.min() + _ABOVE_LOWEST
    labels = np.full(len(predicted), floor)
    weights = _BOUND_WEIGHT * has_minimum * (predicted < floor)
    labels[columns] = group.energies[rows]
    weights[columns] = np.where(group.is_named[rows], 1.0, _UNNAMED_WEIGHT)
    return labels, weights, has_minimum


def _by_sample(samples: list[Sample], values: np.ndarray) -> Iterator[tuple[Sample, np.ndarray]]:
    ends = np.cumsum([len(sample.systems) for sample in samples])
    return zip(samples, np.split(values, ends[:-1]), strict=True)


def _terms(samples: list[Sample], predicted: np.ndarray) -> Iterator[np.ndarray]:
    """Each is `[5, terms]`: a system's row, its label and its weight; and the row of another
    system, with the count of times that its energy is taken off.
    """
    for sample, rows in _by_sample(samples, np.arange(len(predicted))):
        if not sample.groups:
            yield np.transpose([_term(sample, number, rows) for number in range(len(rows))])
        for group in sample.groups:
            its_rows = rows[group.systems]
            labels, weights, has_minimum = matched(group, predicted[its_rows])
            yield np.array([its_rows, labels, weights, its_rows, 0 * weights])
            if has_minimum:
                lowest = its_rows[predicted[its_rows[~group.is_upright]].argmin()]
                yield np.array([[lowest], [group.energies.min()], [_LOWEST_WEIGHT], [0], [0]])


def _term(sample: Sample, number: int, rows: np.ndarray) -> tuple[float, ...]:
    system = sample.systems[number]
    if system.alone is None:
        return rows[number], system.label, system.weight, 0, 0
    count = len(system.adsorbates)
    label = system.label - count * sample.systems[system.alone].label
    return rows[number], label, system.weight, rows[system.alone], count


class MetalsTrainer(SEGNNTrainer):
    def load_model(self) -> None:
        super().load_model()
        settings = {key: value for key, value in self.config["model"].items() if key != "name"}
        self.model = ModelOfSources(**settings).to(self.device)

    def _forward(self, batch: Data) -> dict[str, Tensor]:
        """Its systems are not the batch's structures."""
        return self.model(batch.to(self.device))

    def _compute_loss(self, out: dict[str, Tensor], batch: Data) -> Tensor:
        predicted = out["energy"]
        samples = [self.train_dataset.samples[k] for k in batch.sample_numbers.tolist()]
        terms = np.hstack(list(_terms(samples, predicted.detach().cpu().numpy())))
        rows, labels, weights, other_rows, counts = predicted.new_tensor(terms)
        energies = predicted[rows.long()] - counts * predicted[other_rows.long()]
        errors = torch.nn.functional.smooth_l1_loss(
            energies, labels, reduction="none", beta=_SMALL_ERROR
        )
        loss = (weights * errors).sum() / (_WEIGHT_OF_A_SAMPLE * len(samples))
        self.seen.note_elements(batch)
        self.monitor.add_step(self.step, loss, batch.sid, loss.detach().expand(len(samples)))
        return loss

    def _compute_metrics(self, *_: object) -> dict:
        return {}

    @torch.no_grad()
    def validate(
        self, split: str = "val", disable_tqdm: bool = False
    ) -> dict[str, dict[str, float]]:
        """Each source's error for a molecule, and as `energy_mae` that of the alloys' lowest."""
        self.model.eval()
        errors = defaultdict(list)
        with self.averaged_weights():
            for batch in self.val_loader:
                samples = [self.val_dataset.samples[k] for k in batch.sample_numbers.tolist()]
                predicted = self._forward(batch)["energy"].cpu().numpy()
                for sample, energies in _by_sample(samples, predicted):
                    for name, error in _errors(sample, energies):
                        errors[f"{name}_mae"].append(abs(error))
        return {name: {"metric": float(np.mean(values))} for name, values in errors.items()}


def _errors(sample: Sample, predicted: np.ndarray) -> Iterator[tuple[str, float]]:
    if not sample.groups:
        for system, energy in zip(sample.systems, predicted, strict=True):
            yield sample.source, (energy - system.label) / len(system.adsorbates)
    for group in sample.groups:
        energies = predicted[group.systems]
        yield "energy", energies[~group.is_upright].min() - group.energies.min()
        labels, weights, _ = matched(group, energies)
        yield from (("named_sites", error) for error in (energies - labels)[weights == 1])
