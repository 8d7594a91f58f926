"""Data sets whose samples form groups, which a fold or a holdout keeps together."""

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from ..data.collection import Collection
from ..data.convert import group_of
from ..errors import UserError
from ..structures.structure import Structure
from .dataset import DatasetOptions
from .structures import StructureDataset

log = logging.getLogger(__name__)


class GroupOptions(DatasetOptions):
    group_by: str | None = None
    folds: int | None = Field(None, ge=2)
    fold: PositiveInt | None = None

    @model_validator(mode="after")
    def _one_of_the_folds(self) -> "GroupOptions":
        if bool(self.fold) != bool(self.folds) or (self.fold or 0) > (self.folds or 0):
            raise ValueError("fold must lie in 1 to folds; the flag --folds sets both")
        return self


def folds_of(groups: Sequence[str], count: int) -> np.ndarray:
    """Each sample's fold, from 1. The largest group that is left joins the smallest fold.

    Groups of one size are shuffled by a hash, so neither the seed nor the samples' order matters.
    """
    sizes = Counter(groups)
    totals = [0] * count
    fold_of = {}
    for name in sorted(sizes, key=lambda n: (-sizes[n], hashlib.sha256(n.encode()).digest())):
        smallest = totals.index(min(totals))
        totals[smallest] += sizes[name]
        fold_of[name] = smallest + 1
    return np.array([fold_of[name] for name in groups])


def whole_groups(indices: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """About `count` of these samples, but never all of them. It needs two groups or more."""
    names, sizes = np.unique(groups, return_counts=True)
    taken = []
    total = 0
    for group in np.random.RandomState(0).permutation(len(names)):
        with_it = total + sizes[group]
        if abs(with_it - count) < abs(total - count) and with_it < len(indices):
            taken.append(names[group])
            total = with_it
    return indices[np.isin(groups, taken or names[sizes.argmin()])]


class GroupedDataset(StructureDataset):
    """With a `fold`, that part of the samples is the test split, and no other split has it."""

    Options = GroupOptions
    collection: Collection
    usual_key: str | None = None  # by which folds are grouped, unless the config names another

    def available(self) -> np.ndarray:
        indices = super().available()
        if not self.options.fold:
            return indices
        is_in_fold = self._folds == self.options.fold
        return indices[is_in_fold if self.options.split == "test" else ~is_in_fold]

    def held_out(self, indices: np.ndarray, count: int) -> np.ndarray:
        if not self.options.group_by:
            return super().held_out(indices, count)
        groups = np.array(self._groups)[indices]
        if len(set(groups)) < 2:
            raise UserError(
                f"all training samples of {self.options.name} have the same "
                f"{self.options.group_by}, so no group can be held out. Change "
                "dataset.train.group_by, or set dataset.val.src."
            )
        return whole_groups(indices, groups, count)

    def usual_groups(self, count: int) -> list[str]:
        """Of the first `count` samples, if the config names no key."""
        if self.usual_key:
            return self._groups_by(self.usual_key, count)
        return [str(index) for index in range(count)]

    def as_grouped(self, index: int) -> Structure:
        """Without roles from a model, since every model must get the same folds."""
        return self.collection[index]

    def _groups_by(self, key: str, count: int) -> list[str]:
        groups = []
        for index in range(count):
            try:
                structure = self.as_grouped(index)
            except UserError:  # a damaged record is named where it is needed
                groups.append(f"record {index}")
                continue
            groups.append(group_of(structure, key))
        return groups

    @cached_property
    def _groups(self) -> list[str]:
        count = len(super().available())
        key = self.options.group_by
        return self._groups_by(key, count) if key else self.usual_groups(count)

    @cached_property
    def _folds(self) -> np.ndarray:
        options = self.options
        key = options.group_by or self.usual_key
        group_count = len(set(self._groups))
        described = f"{group_count:,} group(s){f' by {key}' if key else ''}"
        if group_count < options.folds:
            raise UserError(
                f"{options.name} has {described}, too few for {options.folds} folds. Take fewer "
                "folds, or name another key as dataset.train.group_by."
            )
        folds = folds_of(self._groups, options.folds)
        if options.split == "test":
            message = "Fold %d tests on %d of the %d samples, which form %s."
            log.info(message, options.fold, sum(folds == options.fold), len(folds), described)
        return folds
