"""Batches for each rank: every sample exactly once, in an order that does not depend on the rank
count.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from torch_geometric.data import Data

from ..data.parallel import usable_cores
from ..errors import UserError
from .dataset import TaskDataset
from .skipping import SkippedRecords, problem_of

_SPARES = 10


class Request(NamedTuple):
    indices: list[int]
    epoch: int | None
    padding: bool  # the rank has no share of this step, but must take part in it


def balanced_shares(
    indices: Sequence[int], cost: Callable[[int], float], ranks: int
) -> list[list[int]]:
    """Give the costliest remaining sample to the least loaded rank."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for size, index in sorted(((cost(index), index) for index in indices), reverse=True):
        rank = loads.index(min(loads))
        shares[rank].append(index)
        loads[rank] += size
    return shares


class RankSampler:
    """Cuts each global batch into shares.

    All ranks compute the same cut, so they need not communicate.
    """

    def __init__(
        self, dataset: TaskDataset, batch_size: int, rank: int, ranks: int, seed: int | None
    ) -> None:
        self.dataset = dataset
        self.rank = rank
        self.ranks = ranks
        self.seed = seed
        self.indices = dataset.selected()
        self.global_size = batch_size * ranks
        self.epoch = self.start = 0

    def set_epoch_and_start_iteration(self, epoch: int, start: int) -> None:
        self.epoch = epoch
        self.start = start

    def __len__(self) -> int:
        return -(-len(self.indices) // self.global_size)

    def __iter__(self) -> Iterator[Request]:
        order = self.indices
        epoch = None
        if self.seed is not None:
            order = np.random.RandomState([self.seed, self.epoch]).permutation(order)
            epoch = self.epoch
        for step in range(self.start, len(self)):
            batch = order[step * self.global_size : (step + 1) * self.global_size].tolist()
            share = (
                balanced_shares(batch, self.dataset.cost, self.ranks)[self.rank]
                if self.ranks > 1
                else batch
            )
            yield Request(share or batch[:1], epoch, not share)


class _Batches(Dataset):
    def __init__(self, dataset: TaskDataset) -> None:
        self.dataset = dataset

    def __getitem__(self, request: Request) -> Data | UserError:
        try:
            return self._batch(request)
        except UserError as error:
            batch = self._without_bad_records(request) if self.dataset.skips_bad_records else None
            # Raised in a worker, it would arrive wrapped in a traceback.
            return UserError(str(error)) if batch is None else batch

    def _batch(self, request: Request) -> Data:
        batch = self.dataset.load_batch(request.indices, request.epoch)
        batch.sample_numbers = torch.tensor(request.indices)
        batch.padding = request.padding
        return batch

    def _without_bad_records(self, request: Request) -> Data | None:
        """If all are bad, another record pads the step.

        None if the fault does not lie with single records.
        """
        problems = {
            index: problem
            for index in request.indices
            if (problem := self._problem(index, request.epoch))
        }
        good = [index for index in request.indices if index not in problems]
        spare = (
            index
            for index in self.dataset.selected()[:_SPARES].tolist()
            if not self._problem(index, request.epoch)
        )
        indices = good or list(islice(spare, 1))
        if not (problems and indices):
            return None
        batch = self._batch(Request(indices, request.epoch, request.padding or not good))
        batch.skipped = [] if request.padding else list(problems.values())
        return batch

    def _problem(self, index: int, epoch: int | None) -> str:
        try:
            self.dataset.load_batch([index], epoch)
        except UserError as error:
            return problem_of(error)
        return ""


def _unchanged(batch: Any) -> Any:
    return batch


def _leave_signals_to_parent(_worker: int) -> None:
    """Ctrl-C and SLURM signal every process, but workers must outlive the step that
    ends in a save.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    if hasattr(signal, "sigwaitinfo"):
        parent = os.getppid()

        def exit_when_parent_asks() -> None:
            while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
                pass
            os._exit(0)

        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=exit_when_parent_asks, daemon=True).start()


class BatchLoader(DataLoader):
    def __init__(self, sampler: RankSampler, workers: int, pin_memory: bool) -> None:
        workers = min(workers, len(sampler), usable_cores() - 1)
        super().__init__(
            _Batches(sampler.dataset),
            sampler=sampler,
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=workers,
            persistent_workers=workers > 0,
            worker_init_fn=_leave_signals_to_parent,
            # Spawned ranks would otherwise spawn their workers too, and each would import
            # everything anew.
            multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
            pin_memory=pin_memory,
            # or starting an epoch would advance the global random state
            generator=torch.Generator(),
        )
        self.task_dataset = sampler.dataset
        self.skipped = SkippedRecords()  # those that this rank has met
        self.delivered = 0
        self.seconds_waited = 0.0

    def __iter__(self) -> Iterator[Data]:  # type: ignore[override]
        asked = time.monotonic()
        for batch in super().__iter__():
            self.seconds_waited += time.monotonic() - asked
            if isinstance(batch, UserError):
                raise batch
            self.delivered += len(batch.sample_numbers)
            if "skipped" in batch:
                self.skipped.note(batch.pop("skipped"), self.delivered)
            yield batch
            asked = time.monotonic()
