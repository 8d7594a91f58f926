"""The bridge between autograd and passes whose backward is written by hand."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..nn.features import Features
from ..nn.linear import full_precision

Blocks = Sequence[Tensor]
Order = tuple[list[str], list[str]]  # of a pass's input blocks, and of its output blocks


def _untracked() -> AbstractContextManager:
    """As in inference mode, views and in-place operations go untracked; but the results are
    ordinary tensors.
    """
    return torch._C._AutoDispatchBelowADInplaceOrView()


class Pass(Protocol):
    """One forward pass and its backward pass."""

    def forward(self, features: Blocks, parameters: Blocks, keep: bool) -> Blocks:
        """With `keep`, it may hold on to activations until the first backward pass."""

    def backward(
        self, features: Blocks, parameters: Blocks, grads: Blocks
    ) -> Sequence[Tensor | None]:
        """Gradients of the features, then of the parameters."""


def run(
    fast: Pass, plain: Callable[[Features], Features], x: Features, order: Order, parameters: Blocks
) -> Features:
    """`plain(x)`, computed by `fast`. Only second derivatives go through `plain` itself."""
    features = [x[ir] for ir in order[0]]
    if torch.is_grad_enabled():
        out = _Function.apply((fast, plain, order), *features, *parameters)
    else:
        with _untracked():
            out = _forward(fast, features, parameters, keep=False)
    return dict(zip(order[1], out, strict=True))


def _forward(fast: Pass, features: Blocks, parameters: Blocks, keep: bool) -> Blocks:
    """A pass has chosen by now which of its products to round."""
    with full_precision(features[0]):
        return fast.forward(features, parameters, keep)


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, task: tuple[Pass, Callable, Order], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        ctx.task = fast, _, order = task
        count = len(order[0])
        with _untracked():
            return tuple(_forward(fast, inputs[:count], inputs[count:], keep=True))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        fast, plain, (irreps_in, irreps_out) = ctx.task
        features = inputs[: len(irreps_in)]
        parameters = inputs[len(irreps_in) :]
        if not torch.is_grad_enabled():
            with full_precision(grads[0]), _untracked():
                return None, *fast.backward(features, parameters, grads)
        # A second derivative will be taken, so the gradient itself needs a graph.
        x = {ir: block.view_as(block) for ir, block in zip(irreps_in, features, strict=True)}
        out = plain(x)
        inputs = [*x.values(), *parameters]
        pairs = [
            (out[ir], grad)
            for ir, grad in zip(irreps_out, grads, strict=True)
            if out[ir].requires_grad
        ]
        outputs, weights = zip(*pairs, strict=True)
        wanted = [tensor for tensor in inputs if tensor.requires_grad]
        gradients = iter(
            torch.autograd.grad(outputs, wanted, weights, create_graph=True, allow_unused=True)
        )
        return None, *(next(gradients) if tensor.requires_grad else None for tensor in inputs)
