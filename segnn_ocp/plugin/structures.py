"""Data sets of atomic structures with one scalar label each."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torch_geometric.data import Data

from ..atoms.batch import InputRule, collate
from ..atoms.structure import Structure
from .dataset import TaskDataset


class StructureDataset(TaskDataset):
    """Subclasses set `num_samples` and define `structure`. Graphs are built by the model's own rule."""

    target: str = "energy"
    rule: InputRule | None = None
    seed: int = 0

    def structure(self, index: int) -> Structure:
        raise NotImplementedError

    def attach(self, model: nn.Module, seed: int) -> None:
        self.rule, self.seed = getattr(model, "input_rule", None), seed

    def __getitem__(self, index: int) -> Data:
        structure = self.structure(index)
        sample = self.collate([structure], None)
        sample.sid, sample.natoms = structure.id, len(structure.numbers)
        del sample.batch
        return sample

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        return self.collate([self.structure(index) for index in indices], self.rule)

    def collate(self, structures: list[Structure], rule: InputRule | None) -> Data:
        batch = Data(**collate(structures, rule), sid=[s.id for s in structures])
        if all(structure.label is not None for structure in structures):
            batch[self.target] = torch.tensor([structure.label for structure in structures], dtype=torch.float32)
        return batch

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        labels = []
        for structure in map(self.structure, indices):
            self.rule.check(structure) if self.rule else structure.check()
            labels.append(structure.label)
        return np.array(labels, dtype=float)
