"""The labels of a config's `targets`, for any data set of structures."""

import math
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
        self._numbers = [name for name, target in self.targets.items() if target.is_one_number]
        self._read: dict[int, np.ndarray] = {}

    def add_to(self, batch: Data, structures: Sequence[Structure]) -> None:
        for name, target in self.targets.items():
            values = np.concatenate(
                [property_of(structure, name, target) for structure in structures]
            )
            batch[name] = torch.from_numpy(np.nan_to_num(values)).squeeze(1)
            batch[f"{name}_known"] = torch.from_numpy(~np.isnan(values).any(1))

    def _rows(self, index: int, name: str) -> np.ndarray:
        """This sample's labels, end to end; none if it has none."""
        if name in self._numbers:
            value = self._numbers_of(index)[self._numbers.index(name)]
            return value[:0] if math.isnan(value[0]) else value
        values = property_of(self.structure(index), name, self.targets[name])
        return values[~np.isnan(values).any(1)].ravel()

    def _numbers_of(self, index: int) -> np.ndarray:
        """Of all targets that are one number. They are kept, since each is asked for many times."""
        if index not in self._read:
            structure = self.structure(index)
            values = [property_of(structure, name, self.targets[name]) for name in self._numbers]
            self._read[index] = np.concatenate(values)
        return self._read[index]

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return np.concatenate([self._rows(index, target) for index in indices])

    def labelled(self, indices: np.ndarray, target: str) -> np.ndarray:
        with_label = np.array(
            [index for index in indices.tolist() if len(self._rows(index, target))]
        )
        if not len(with_label):
            first = self.structure(int(indices[0]))
            raise first.error(
                "neither it nor any other record has the label "
                f"{self.targets[target].key or target} (its keys: {keys_of(first)}). Name the "
                f"right one with --targets.{target}.key, or list only yours under `targets`."
            )
        return with_label

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """A shift would neither turn with a vector, nor grow with a sum, nor follow charges."""
        kind = self.targets[target]
        if kind.type == "vector" or kind.pooling in ("sum", "dipole", "extent"):
            return 0.0, float(np.sqrt(np.mean(labels**2)))
        return float(labels.mean()), float(labels.std())

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        return torch.full_like(batch[target], median)
