"""The gate on scalars and vectors, forward and backward, outside autograd.

The gates are the last scalars, one per vector channel. Gains are left to whatever comes next.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from ...nn.gate import Gate
from ..products import WIDE
from .pair import Pair

_silu_backward = torch.ops.aten.silu_backward.grad_input


class Gated(NamedTuple):
    out: Pair
    saved: tuple[Tensor, ...] = ()  # what else the backward pass needs


class NoGate:
    def forward(self, x: Pair, spend: bool = False) -> Gated:
        return Gated(x)

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        return grad


class VectorGate(NoGate):
    """Works in place where it can: the backward pass uses up both its arguments."""

    def __init__(self, gate: Gate, padding: int = 0, feeds_layer: bool = True) -> None:
        """The `padding` zero channels ahead of the vectors borrow their gates from the scalars."""
        self.num_scalars = gate.num_scalars
        self.uses_sigmoid = gate.activation == "sigmoid"
        self.widths = [gate.num_scalars, gate.num_gates]
        self.padding = padding
        self.leaves_room = feeds_layer and (padding > 0 or sum(self.widths) >= WIDE)

    def forward(self, x: Pair, spend: bool = False) -> Gated:
        """With `spend` the scalars are overwritten too, so no backward pass may follow."""
        scalars, gates = x.scalars.split_with_sizes(self.widths, 1)
        padded = x.scalars[:, self.num_scalars - self.padding :] if self.padding else gates
        sigmoid = torch.sigmoid(padded)
        vectors = x.vectors.view(3, *sigmoid.shape).mul_(sigmoid)
        gated = x.vectors if self.uses_sigmoid else (vectors * padded).flatten(0, 1)
        if self.leaves_room:
            # on the gates too, since torch is slow to write into a slice
            room = silu(x.scalars, inplace=spend)
            out = Pair(room[:, : self.num_scalars], gated, room)
        else:
            out = Pair(silu(scalars, inplace=spend and not self.padding), gated)
        return Gated(out, (x.scalars, scalars, gates, padded, sigmoid, vectors))

    def backward(self, gated: Gated, grad: Pair) -> Pair:
        both, scalars, gates, padded, sigmoid, vectors = gated.saved
        grad_vectors = grad.vectors.view_as(vectors)
        gx, gy, gz = grad_vectors.unbind()
        x, y, z = vectors.unbind()
        overlap = (gx * x).addcmul_(gy, y).addcmul_(gz, z)
        grad_vectors.mul_(sigmoid if self.uses_sigmoid else sigmoid * padded)
        if self.padding:
            overlap = overlap[:, self.padding :]
            sigmoid = sigmoid[:, self.padding :]
        if self.uses_sigmoid:
            torch.addcmul(overlap, overlap, sigmoid, value=-1, out=gates)
        else:
            torch.addcmul(overlap, overlap, gates * (1 - sigmoid), out=gates)
        _silu_backward(grad.scalars, scalars, grad_input=scalars)
        return Pair(both, grad.vectors)
