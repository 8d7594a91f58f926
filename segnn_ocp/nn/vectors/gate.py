"""The gate on scalars and vectors, forward and backward, outside autograd.

The gates are the last scalars, one per vector channel. Gains are left to whatever comes next.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from .. import compiled
from ..features import constant
from ..gate import Gate
from .linear import Pair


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

    def __init__(self, gate: Gate) -> None:
        self.num_scalars, self.uses_sigmoid = gate.num_scalars, gate.activation == "sigmoid"

    def forward(self, x: Pair) -> Gated:
        sigmoid = torch.sigmoid(x.scalars)  # for SiLU too: one long loop beats two over columns
        rows, width = sigmoid.shape
        channels = x.vectors.shape[1]
        scalars = x.scalars.narrow(1, 0, self.num_scalars) * sigmoid.narrow(1, 0, self.num_scalars)
        vectors = x.vectors.view(3, rows, channels).mul_(sigmoid.narrow(1, width - channels, channels))
        if self.uses_sigmoid:
            return Gated(Pair(scalars, x.vectors), (sigmoid, vectors))
        gates = x.scalars.narrow(1, width - channels, channels)
        return Gated(Pair(scalars, (vectors * gates).flatten(0, 1)), (sigmoid, vectors, gates))

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        sigmoid, vectors = gated.saved[:2]
        result, grad_vectors = torch.empty_like(sigmoid), grad.vectors.view_as(vectors)
        channels = vectors.shape[2]
        start = sigmoid.shape[1] - channels
        opened, grad_gates = sigmoid.narrow(1, start, channels), result.narrow(1, start, channels)

        (gx, gy, gz), (x, y, z) = grad_vectors.unbind(), vectors.unbind()
        overlap = (gx * x).addcmul_(gy, y).addcmul_(gz, z)
        torch.addcmul(overlap, overlap, opened, value=-1, out=grad_gates)
        grad_vectors.mul_(opened)
        if not self.uses_sigmoid:
            grad_gates.mul_(gated.saved[2]).add_(overlap)
            grad_vectors.mul_(gated.saved[2])

        # Last, because padded vector channels borrow their gates from the scalars.
        one = _one(sigmoid.dtype, sigmoid.device)
        slope = torch.lerp(gated.out.scalars, one, sigmoid.narrow(1, 0, self.num_scalars))
        torch.mul(grad.scalars, slope, out=result.narrow(1, 0, self.num_scalars))
        return Pair(result, grad.vectors)


@constant
def _one(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.ones((), dtype=dtype, device=device)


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
