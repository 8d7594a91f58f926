"""The gate on scalars and vectors, forward and backward, outside autograd.

The gates are the last scalars, one per vector channel. Gains are left to whatever comes next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from .. import compiled
from ..gate import Gate
from .linear import Pair

_silu_backward = torch.ops.aten.silu_backward.grad_input


class Gated(NamedTuple):
    out: Pair
    saved: tuple[Tensor, ...] = ()  # what else the backward pass needs


class NoGate:
    def forward(self, x: Pair) -> Gated:
        return Gated(x)

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        return grad


class VectorGate(NoGate):
    """Overwrites the vectors it is given, in both passes."""

    def __init__(self, gate: Gate, padding: int = 0) -> None:
        """The `padding` zero channels ahead of the vectors borrow their gates from the scalars."""
        self.num_scalars, self.uses_sigmoid = gate.num_scalars, gate.activation == "sigmoid"
        self.widths, self.padding = [gate.num_scalars, gate.num_gates], padding

    def forward(self, x: Pair) -> Gated:
        scalars, gates = self._split(x.scalars)
        sigmoid = torch.sigmoid(gates)
        vectors = x.vectors.view(3, *sigmoid.shape).mul_(sigmoid)
        gated = x.vectors if self.uses_sigmoid else (vectors * gates).flatten(0, 1)
        return Gated(Pair(silu(scalars), gated), (scalars, gates, sigmoid, vectors))

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        scalars, gates, sigmoid, vectors = gated.saved
        result, grad_vectors = scalars.new_empty(scalars.shape[0], sum(self.widths)), grad.vectors.view_as(vectors)
        grad_scalars, grad_gates = self._split(result)
        (gx, gy, gz), (x, y, z) = grad_vectors.unbind(), vectors.unbind()
        overlap = (gx * x).addcmul_(gy, y).addcmul_(gz, z)
        torch.addcmul(overlap, overlap, sigmoid, value=-1, out=grad_gates)
        grad_vectors.mul_(sigmoid)
        if not self.uses_sigmoid:
            grad_gates.mul_(gates).add_(overlap)
            grad_vectors.mul_(gates)
        _silu_backward(grad.scalars, scalars, grad_input=grad_scalars)  # last, for the borrowed gates
        return Pair(result, grad.vectors)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        parts = x.split_with_sizes(self.widths, 1)
        return (parts[0], x[:, self.num_scalars - self.padding :]) if self.padding else parts


def _gated(x: list[Tensor], num_scalars: int, uses_sigmoid: bool) -> list[Tensor]:
    scalars, vectors = x
    gates = scalars[:, scalars.shape[1] - vectors.shape[2] :]
    return [silu(scalars[:, :num_scalars]), vectors * (torch.sigmoid(gates) if uses_sigmoid else silu(gates))]


class CompiledVectorGate(VectorGate):
    def forward(self, x: Pair) -> Gated:
        inputs = x.scalars, x.vectors.unflatten(0, (3, -1))
        scalars, vectors = compiled.forward(_gated, inputs, self.num_scalars, self.uses_sigmoid)
        return Gated(Pair(scalars, vectors.flatten(0, 1)), inputs)

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        grads = grad.scalars, grad.vectors.unflatten(0, (3, -1))
        scalars, vectors = compiled.backward(_gated, gated.saved, grads, self.num_scalars, self.uses_sigmoid)
        return Pair(scalars, vectors.flatten(0, 1))
