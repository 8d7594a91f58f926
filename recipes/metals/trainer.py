"""Learning from energies that name no site: each goes to the candidate that explains it best."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch_geometric.data import Data

from segnn_ocp.plugin.trainer import SEGNNTrainer

from .surfaces import Group

_LOWEST_WEIGHT = 1.5  # of the error of the lowest energy, beside that of the matched ones
_UNNAMED_WEIGHT = 0.7
_BOUND_WEIGHT = 0.3
# eV. A site with no energy of its own was not stable, so it is not the one to report.
_ABOVE_LOWEST = 0.05
_UNFIT = 1e3


def by_group(groups: list[Group], values: np.ndarray) -> Iterator[tuple[Group, int, np.ndarray]]:
    """With the row of each one's first candidate, and its candidates' values."""
    first = 0
    for group in groups:
        yield group, first, values[first : first + len(group.positions)]
        first += len(group.positions)


def matched(group: Group, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label and a weight for each candidate.

    One without an energy must only not lie below the lowest.
    """
    floor = group.energies.min() + _ABOVE_LOWEST
    labels = np.full(len(predicted), floor)
    weights = _BOUND_WEIGHT * (predicted < floor)
    costs = np.square(group.energies[:, None] - predicted) + _UNFIT * ~group.fits
    rows, columns = linear_sum_assignment(costs - _UNFIT / 2 * group.is_named[:, None])
    is_allowed = group.fits[rows, columns]
    rows = rows[is_allowed]
    columns = columns[is_allowed]
    labels[columns] = group.energies[rows]
    weights[columns] = np.where(group.is_named[rows], 1.0, _UNNAMED_WEIGHT)
    return labels, weights


class MetalsTrainer(SEGNNTrainer):
    def _compute_loss(self, out: dict[str, Tensor], batch: Data) -> Tensor:
        predicted = self._denorm_preds("energy", out["energy"], batch).view(-1)
        groups = self.train_dataset.groups_of(batch.sample_numbers.tolist())
        parts = list(by_group(groups, predicted.detach().cpu().numpy()))
        labels, weights = map(
            np.concatenate,
            zip(*(matched(group, energies) for group, _, energies in parts), strict=True),
        )
        batch.energy = predicted.new_tensor(labels)
        batch.energy_weight = predicted.new_tensor(weights)
        lowest = predicted[[first + int(energies.argmin()) for _, first, energies in parts]]
        errors = (lowest - lowest.new_tensor([group.energies.min() for group in groups])).abs()
        scale = self.normalizers["energy"].rmsd * len(predicted)
        return super()._compute_loss(out, batch) + _LOWEST_WEIGHT * errors.sum() / scale

    @torch.no_grad()
    def validate(
        self, split: str = "val", disable_tqdm: bool = False
    ) -> dict[str, dict[str, float]]:
        """The error of the lowest energy, as `screen` would give it."""
        self.model.eval()
        errors = []
        with self.averaged_weights():
            for batch in self.val_loader:
                predicted = (
                    self._denorm_preds("energy", self._forward(batch)["energy"], batch)
                    .view(-1)
                    .cpu()
                    .numpy()
                )
                groups = self.val_dataset.groups_of(batch.sample_numbers.tolist())
                errors += [
                    energies.min() - group.energies.min()
                    for group, _, energies in by_group(groups, predicted)
                ]
        return {"energy_mae": {"metric": float(np.abs(errors).mean())}}
