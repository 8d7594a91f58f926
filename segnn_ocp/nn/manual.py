"""The bridge between autograd and passes whose backward is written by hand."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from e3nn.o3 import Irrep
from torch import Tensor

from .features import Features
from .products import full_precision


class Pass(Protocol):
    """One forward pass and its backward pass."""

    def forward(self, features: Sequence[Tensor], parameters: Sequence[Tensor], keep: bool) -> Sequence[Tensor]:
        """With `keep`, it may hold on to activations until the first backward pass."""

    def backward(
        self, features: Sequence[Tensor], parameters: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Gradients of the features, then of the parameters."""


def run(
    fast: Pass,
    plain: Callable[[Features], Features],
    x: Features,
    irreps: tuple[list[Irrep], list[Irrep]],
    parameters: Sequence[Tensor],
) -> Features:
    """`plain(x)`, computed by `fast`, whose inputs and outputs are in the order of `irreps`.

    Only second derivatives go through `plain` itself.
    """
    irreps_in, irreps_out = irreps
    features = [x[ir] for ir in irreps_in]

    def plain_on_list(blocks: Sequence[Tensor]) -> list[Tensor]:
        out = plain(dict(zip(irreps_in, blocks, strict=True)))
        return [out[ir] for ir in irreps_out]

    with full_precision(features[0].device):
        if torch.is_grad_enabled():
            out = _Function.apply(fast, plain_on_list, len(features), *features, *parameters)
        else:
            out = fast.forward(features, parameters, keep=False)
    return dict(zip(irreps_out, out, strict=True))


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fast: Pass, plain: Callable, count: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        ctx.fast, ctx.plain, ctx.count = fast, plain, count
        return tuple(fast.forward([x.detach() for x in inputs[:count]], inputs[count:], keep=True))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, count = ctx.saved_tensors, ctx.count
        if not torch.is_grad_enabled():
            with full_precision(grads[0].device):
                return None, None, None, *ctx.fast.backward([x.detach() for x in inputs[:count]], inputs[count:], grads)
        # A second derivative will be taken, so the gradient itself needs a graph.
        inputs = [*(x.view_as(x) for x in inputs[:count]), *inputs[count:]]
        pairs = zip(ctx.plain(inputs[:count]), grads, strict=True)
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        wanted = [x for x in inputs if x.requires_grad]
        found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=True, allow_unused=True))
        return None, None, None, *(next(found) if x.requires_grad else None for x in inputs)
