"""Data sets of atomic structures with one scalar label each."""

from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import nn
from torch_geometric.data import Data

from ..atoms.batch import InputRule, collate
from ..atoms.structure import Structure
from .dataset import FINGERPRINT_SAMPLES, TaskDataset, evenly_spaced


@runtime_checkable
class TakesStructures(Protocol):
    """A model that says how its graphs are built."""

    input_rule: InputRule


def structure_bytes(s: Structure) -> bytes:
    """In float32, so that a converted copy of a file has the same."""
    arrays = s.numbers, s.positions, s.cell, s.pbc, s.tags, s.fixed, s.relaxed_positions, s.label, s.forces, s.stress
    return b"".join(np.asarray(array, dtype="<f4").tobytes() for array in arrays if array is not None)


class StructureDataset(TaskDataset):
    """Subclasses set `num_samples` and define `structure`. Graphs are built by the model's own rule."""

    target: str = "energy"
    rule: InputRule | None = None
    seed: int = 0

    def structure(self, index: int) -> Structure:
        raise NotImplementedError

    def attach(self, model: nn.Module, seed: int) -> None:
        self.rule, self.seed = model.input_rule if isinstance(model, TakesStructures) else None, seed

    def __getitem__(self, index: int) -> Data:
        structure = self.structure(index)
        sample = self.collate([structure], None)
        sample.sid, sample.natoms = structure.id, len(structure.numbers)
        del sample.batch
        if self.target in sample:  # for fairchem's own trainer
            sample[self.target] = sample[self.target].float()
        return sample

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        return self.collate([self.structure(index) for index in indices], self.rule)

    def collate(self, structures: list[Structure], rule: InputRule | None) -> Data:
        batch = Data(**collate(structures, rule), sid=[s.id for s in structures])
        if all(structure.label is not None for structure in structures):
            batch[self.target] = torch.tensor([structure.label for structure in structures], dtype=torch.float64)
        return batch

    def contents(self) -> Iterator[bytes]:
        return (structure_bytes(self.structure(i)) for i in evenly_spaced(self.selected(), FINGERPRINT_SAMPLES))

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        labels = []
        for structure in map(self.structure, indices):
            self.rule.check(structure) if self.rule else structure.check()
            labels.append(structure.label)
        return np.array(labels, dtype=float)
