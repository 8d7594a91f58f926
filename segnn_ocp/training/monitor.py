"""Losses and metrics that stay on the device for a few steps, and are then fetched together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .collective import from_all_ranks, reduced

DEFERRED_STEPS = 10


class NonFiniteLoss(Exception):
    def __init__(self, step: int, systems: list[str]) -> None:
        self.step = step
        self.systems = systems


class _Step(NamedTuple):
    number: int
    loss: Tensor
    ids: list[str]
    errors: Tensor  # [systems], finite where prediction and label are


class StepMonitor:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.every = 1 if device.type == "cpu" else DEFERRED_STEPS  # a CPU has nothing to wait for
        self._steps: list[_Step] = []
        self._sums: dict[str, Tensor] = {}  # of each metric, its total and count
        self._totals: dict[str, list[float]] = {}

    def add_step(self, number: int, loss: Tensor, ids: list[str], errors: Tensor) -> None:
        self._steps.append(_Step(number, (loss.detach() + 0 * errors.sum()).float(), ids, errors))

    def add_metric(self, name: str, values: Tensor, rows: Tensor) -> None:
        self._sums[name] = self._sums.get(name, 0) + torch.stack(
            [(values * rows).sum().float(), rows.sum().float()]
        )

    def fetch(self, flags: Sequence[int] = ()) -> tuple[list[float], list[int]]:
        """The losses since the last call, and each flag's largest value over the ranks.

        All ranks must call this.
        """
        steps = self._steps
        sums = self._sums
        self._steps = []
        self._sums = {}
        losses = (
            torch.stack([step.loss for step in steps])
            if steps
            else torch.zeros(0, device=self.device)
        )
        shared = torch.stack(
            [(~losses.isfinite()).any().float(), *(losses.new_full((), flag) for flag in flags)]
        )
        parts = [reduced(shared, dist.ReduceOp.MAX), losses, *sums.values()]
        values = iter(torch.cat(parts).tolist())
        (failed, *agreed), fetched, *pairs = (
            [next(values) for _ in range(len(part))] for part in parts
        )
        if failed:
            raise self._first_failure(
                [step for step, loss in zip(steps, fetched, strict=True) if not math.isfinite(loss)]
            )
        for name, pair in zip(sums, pairs, strict=True):
            self._totals[name] = [
                a + b for a, b in zip(self._totals.get(name, (0, 0)), pair, strict=True)
            ]
        return fetched, [int(flag) for flag in agreed]

    def take_metrics(self) -> dict[str, float]:
        """This rank's means, of all that was fetched since the last call."""
        totals = self._totals
        self._totals = {}
        return {name: total / count for name, (total, count) in totals.items() if count}

    def _first_failure(self, failed: list[_Step]) -> NonFiniteLoss:
        on_this_rank = []
        for step in failed[:1]:
            # All of the batch is suspect if only the loss overflowed.
            suspects = [
                name
                for name, good in zip(step.ids, step.errors.isfinite().tolist(), strict=True)
                if not good
            ]
            on_this_rank = [(step.number, suspects or step.ids)]
        everywhere = [entry for of_rank in from_all_ranks(on_this_rank) for entry in of_rank]
        first = min(number for number, _ in everywhere)
        return NonFiniteLoss(
            first, [name for number, names in everywhere if number == first for name in names]
        )
