"""Small agreements between ranks. With one rank they cost nothing."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from fairchem.core.common import distutils

from ..errors import UserError

T = TypeVar("T")


def largest(values: Sequence[int], device: torch.device) -> list[int]:
    if distutils.get_world_size() == 1:
        return list(values)
    tensor = torch.tensor(values, device=device)
    dist.all_reduce(tensor, dist.ReduceOp.MAX)
    return tensor.tolist()


def from_all_ranks(value: T) -> list[T]:
    values: list[Any] = [value] * distutils.get_world_size()
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values


def on_master(action: Callable[[], T]) -> T:
    """Run on rank 0. Every rank waits, and gets its result or its `UserError`."""
    outcome: list[Any] = [None]
    if distutils.is_master():
        try:
            outcome = [action()]
        except UserError as error:
            outcome = [error]
    distutils.broadcast_object_list(outcome, 0)
    if isinstance(outcome[0], UserError):
        raise outcome[0]
    return outcome[0]
