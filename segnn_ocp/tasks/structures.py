"""Data sets of atomic structures, with a scalar label each and any further targets."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
import torch
from torch import nn
from torch_geometric.data import Data

from ..errors import UserError
from ..structures.batch import InputRule, collate
from ..structures.neighbors import Neighbors, check_geometry, find_neighbors
from ..structures.structure import Structure
from ..trust.molecules import describe_molecules
from .dataset import FINGERPRINT_SAMPLES, TaskDataset, evenly_spaced
from .further_targets import FurtherTargets

CHECKED_IN_FULL = 5_000  # records on disk; a larger set is not read before the first step
_STAND_INS = 5
_DESCRIBED_MOLECULES = 25_000


@runtime_checkable
class TakesStructures(Protocol):
    """A model that says how its graphs are built."""

    input_rule: InputRule


def structure_bytes(structure: Structure) -> bytes:
    """In float32, so that a converted copy of a file has the same."""
    names = [
        "numbers",
        "positions",
        "cell",
        "pbc",
        "tags",
        "fixed",
        "relaxed_positions",
        "label",
        "forces",
        "stress",
    ]
    arrays = [getattr(structure, name) for name in names]
    return b"".join(
        np.asarray(array, dtype="<f4").tobytes() for array in arrays if array is not None
    )


class StructureDataset(TaskDataset):
    """Subclasses set `num_samples` and define `structure`.

    Graphs are built by the model's own rule.
    """

    target: str = "energy"
    rule: InputRule | None = None
    seed: int = 0
    flags_molecules: ClassVar[bool] = False  # whether predictions are compared with its molecules

    def structure(self, index: int) -> Structure:
        raise NotImplementedError

    def example(self, index: int) -> Structure:
        """For statistics: this sample, checked.

        Where bad records are skipped, the next good one stands in for one.
        """
        if self.skips_bad_records:
            for stand_in in range(index, index + _STAND_INS):
                if structure := self._if_good(stand_in % len(self)):
                    return structure
        return self._checked(index)

    def usable(self, index: int) -> Structure:
        """This sample, or a `UserError` that says what is wrong with it."""
        structure = self._checked(index)
        if self.skips_bad_records:  # the geometries of other sets were checked at the start
            check_geometry(structure)
        return structure

    def good_ones(self, indices: list[int]) -> list[int]:
        return [index for index in indices if not self.skips_bad_records or self._if_good(index)]

    def _if_good(self, index: int) -> Structure | None:
        with suppress(UserError):
            return self.usable(index)
        return None

    def _checked(self, index: int) -> Structure:
        structure = self.structure(index)
        if self.rule:
            self.rule.check(structure)
        else:
            structure.check()
        return structure

    @cached_property
    def further(self) -> FurtherTargets:
        return FurtherTargets(self.options.targets or {}, self.structure)

    def labels_of(self, target: str) -> Any:
        return self.further if target in self.further.targets else self

    def search(self, structure: Structure, cutoff: float | None) -> Neighbors:
        return find_neighbors(structure, cutoff)

    def check_records(self, in_memory: Callable[[int], bool]) -> None:
        """Refuses now what would otherwise end the run later.

        What is in memory was checked as it was read.
        """
        if self.skips_bad_records:
            return
        for index in self.selected().tolist():
            structure = self._checked(index)
            if not in_memory(index):
                check_geometry(structure)

    def attach(self, model: nn.Module, seed: int) -> None:
        self.rule = model.input_rule if isinstance(model, TakesStructures) else None
        self.seed = seed
        if self.options.split != "test":
            for name in self.further.targets:
                # a missing or malformed label is named before the first step
                self.further.labelled(self.selected(), name)

    def __getitem__(self, index: int) -> Data:
        structure = self.structure(index)
        sample = self.collate([structure], None)
        sample.sid = structure.id
        sample.natoms = len(structure.numbers)
        del sample.batch
        if self.target in sample:  # for fairchem's own trainer
            sample[self.target] = sample[self.target].float()
        return sample

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        return self.collate([self.structure(index) for index in indices], self.rule)

    def collate(self, structures: list[Structure], rule: InputRule | None) -> Data:
        batch = Data(
            **collate(structures, rule, search=self.search), sid=[s.id for s in structures]
        )
        if all(structure.label is not None for structure in structures):
            batch[self.target] = torch.tensor(
                [structure.label for structure in structures], dtype=torch.float64
            )
        self.further.add_to(batch, structures)
        return batch

    def contents(self) -> Iterator[bytes]:
        return (
            structure_bytes(self.example(i))
            for i in evenly_spaced(self.selected(), FINGERPRINT_SAMPLES)
        )

    def molecule_domain(self) -> dict[str, Any]:
        if not self.flags_molecules:
            return {}
        sample = np.random.RandomState(0).permutation(self.selected())[:_DESCRIBED_MOLECULES]
        return describe_molecules(map(self.example, sample.tolist()))

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        known = self._known_labels
        known.update({index: self.example(index).label for index in indices if index not in known})
        return np.array([known[index] for index in indices], dtype=float)

    @cached_property
    def _known_labels(self) -> dict[int, float | None]:
        """The statistics and the fingerprint ask for the same ones, and each costs a read from the
        disk.
        """
        return {}
