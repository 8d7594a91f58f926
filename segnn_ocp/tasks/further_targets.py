"""The labels of a config's `targets`, for any data set of structures."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from ..data.properties import keys_of, property_of
from ..models.targets import Target
from ..structures.structure import Structure


class FurtherTargets:
    """A structure may lack some of them.

    `<name>_known` then keeps its rows out of the loss and the metrics.
    """

    def __init__(
        self, settings: dict[str, dict[str, Any]], structure: Callable[[int], Structure]
    ) -> None:
        self.targets = {name: Target(**target) for name, target in settings.items()}
        self.structure = structure

    def add_to(self, batch: Data, structures: Sequence[Structure]) -> None:
        for name, target in self.targets.items():
            values = np.concatenate(
                [property_of(structure, name, target) for structure in structures]
            )
            batch[name] = torch.from_numpy(np.nan_to_num(values)).squeeze(1)
            batch[f"{name}_known"] = torch.from_numpy(~np.isnan(values).any(1))

    def _rows(self, index: int, name: str) -> np.ndarray:
        values = property_of(self.structure(index), name, self.targets[name])
        return values[~np.isnan(values).any(1)]

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return np.concatenate([self._rows(index, target).ravel() for index in indices])

    def labelled(self, indices: np.ndarray, target: str) -> np.ndarray:
        with_label = np.array(
            [index for index in indices.tolist() if len(self._rows(index, target))]
        )
        if not len(with_label):
            first = self.structure(int(indices[0]))
            raise first.error(
                "neither it nor any other record has the label "
                f"{self.targets[target].key or target} (its keys: {keys_of(first)}). Name the "
                f"right one with --targets.{target}.key."
            )
        return with_label

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """A shift would neither turn with a vector nor grow with a sum."""
        kind = self.targets[target]
        if kind.type == "vector" or kind.pooling == "sum":
            return 0.0, float(np.sqrt(np.mean(labels**2)))
        return float(labels.mean()), float(labels.std())

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        return torch.full_like(batch[target], median)
