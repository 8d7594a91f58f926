"""What `torch.compile` is given: a formula and its backward pass, to fuse into one kernel each, and
no more.
"""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

# of a list of `[..., rows, channels]`, then of plain settings
Formula = Callable[..., list[Tensor]]


def forward(formula: Formula, inputs: Sequence[Tensor], *settings: object) -> list[Tensor]:
    return _compiled(formula)(_any_rows(inputs), *settings)


def backward(
    formula: Formula, inputs: Sequence[Tensor], grads: Sequence[Tensor], *settings: object
) -> list[Tensor]:
    return _compiled(_pull_back)(formula, _any_rows(inputs), _any_rows(grads), *settings)


def _pull_back(
    formula: Formula, inputs: list[Tensor], grads: list[Tensor], *settings: object
) -> list[Tensor]:
    return torch.func.vjp(lambda x: formula(x, *settings), inputs)[1](grads)[0]


@cache
def _compiled(function: Callable) -> Callable:
    return torch.compile(function)


def _any_rows(tensors: Sequence[Tensor]) -> list[Tensor]:
    detached = [x.detach() for x in tensors]
    for x in detached:
        torch._dynamo.maybe_mark_dynamic(x, x.ndim - 2)  # the edge count changes with every batch
    return detached
