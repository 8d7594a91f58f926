"""The gate on features in edge frames, forward and backward, outside autograd.

Its input is a block per m. Its output is that too when another layer follows, and otherwise a
tensor per irrep, ready to be turned back. Gains are left out: the next weights, or the summed
messages, take them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...nn.gate import FUNCTIONS, Gate
from .rotations import order_span

Views = list[list[Tensor]]  # [m][l - m], each [1 or 2, edges, channels of l]
aten = torch.ops.aten
_VECTOR_WIDTH = 16  # torch's CPU kernels do what is left over one number at a time


class Stage(NamedTuple):
    """A message layer's output on a tile, ahead of its gate."""

    blocks: list[Tensor]
    opened: Tensor | None = None
    sigmoid: Tensor | None = None  # of the scalars, where it came with that of the gates


def _views(parts: list[Tensor], channels: list[int], per_irrep: bool) -> Views:
    if per_irrep:
        return [[x[order_span(m)] for x in parts[m:]] for m in range(len(parts))]
    return [list(block.split_with_sizes(channels[m:], 2)) for m, block in enumerate(parts)]


def _empty(like: Tensor, channels: list[int], per_irrep: bool) -> list[Tensor]:
    edges = like.shape[1]
    if per_irrep:
        return [like.new_empty(2 * l + 1, edges, width) for l, width in enumerate(channels)]
    return [like.new_empty(2 if m else 1, edges, sum(channels[m:])) for m in range(len(channels))]


def _joined(views: Views, per_irrep: bool) -> list[Tensor]:
    if per_irrep:
        return [torch.cat([views[m][l - m] for m in range(l + 1)]) for l in range(len(views))]
    return [torch.cat(parts, dim=2) for parts in views]


class NoGate:
    """For a last layer that is summed before its gate: only the layout changes."""

    def __init__(self, channels: list[int]) -> None:
        self.channels = channels

    def stage(self, blocks: list[Tensor]) -> Stage:
        return Stage(blocks)

    def forward(self, stage: Stage) -> list[Tensor]:
        return _joined(_views(stage.blocks, self.channels, False), True)

    def backward(self, stage: Stage, grads: list[Tensor]) -> list[Tensor]:
        return _joined(_views(grads, self.channels, True), False)


class FrameGate(NoGate):
    """Writes straight into its outputs, with no intermediate tensors."""

    def __init__(self, gate: Gate, per_irrep: bool) -> None:
        super().__init__([mul for mul, _ in gate.irreps_in])
        self.gate = gate
        self.per_irrep = per_irrep
        self.open = FUNCTIONS[str(gate.activation)]
        self.gated = self.channels[1:]
        self.channels_out = [gate.num_scalars, *self.gated]
        self.parts = [(m, l) for l in range(1, len(self.channels)) for m in range(l + 1)]
        self.spare = min(-gate.num_gates % _VECTOR_WIDTH, gate.num_scalars)
        self.shares_sigmoid = (
            gate.activation == "sigmoid" and gate.num_scalars % _VECTOR_WIDTH > _VECTOR_WIDTH // 2
        )

    def stage(self, blocks: list[Tensor]) -> Stage:
        scalars = self.gate.num_scalars
        gates = self.gate.num_gates
        if self.shares_sigmoid:
            # one pass over whole registers, where SiLU would have much left over
            both = blocks[0][:, :, : scalars + gates + -(scalars + gates) % _VECTOR_WIDTH].sigmoid()
            return Stage(blocks, both.narrow(2, scalars, gates), both.narrow(2, 0, scalars))
        opened = self.open(blocks[0].narrow(2, scalars - self.spare, gates + self.spare))
        return Stage(blocks, opened.narrow(2, self.spare, gates))

    def forward(self, stage: Stage) -> list[Tensor]:
        assert stage.opened is not None
        result = _empty(stage.blocks[0], self.channels_out, self.per_irrep)
        x = _views(stage.blocks, self.channels, False)
        out = _views(result, self.channels_out, self.per_irrep)
        scalars = x[0][0].narrow(2, 0, self.gate.num_scalars)
        if stage.sigmoid is None:
            aten.silu.out(scalars, out=out[0][0])
        else:
            torch.mul(scalars, stage.sigmoid, out=out[0][0])
        factors = stage.opened.split_with_sizes(self.gated, 2)
        for m, l in self.parts:
            torch.mul(x[m][l - m], factors[l - 1], out=out[m][l - m])
        return result

    def backward(self, stage: Stage, grads: list[Tensor]) -> list[Tensor]:
        assert stage.opened is not None
        result = _empty(stage.blocks[0], self.channels, False)
        x = _views(stage.blocks, self.channels, False)
        out = _views(result, self.channels, False)
        grad = _views(grads, self.channels_out, self.per_irrep)
        halves = [self.gate.num_scalars, self.gate.num_gates]
        scalars, gates = x[0][0].split_with_sizes(halves, 2)
        grad_scalars, grad_gates = out[0][0].split_with_sizes(halves, 2)
        aten.silu_backward.grad_input(grad[0][0], scalars, grad_input=grad_scalars)

        grad_opened = gates.new_empty(gates.shape)
        factors = stage.opened.split_with_sizes(self.gated, 2)
        grad_factors = grad_opened.split_with_sizes(self.gated, 2)
        for m, l in self.parts:
            part = x[m][l - m]
            grad_part = grad[m][l - m]
            torch.mul(grad_part, factors[l - 1], out=out[m][l - m])
            if m == 0:
                torch.mul(grad_part, part, out=grad_factors[l - 1])
            else:
                grad_factors[l - 1].addcmul_(grad_part[0], part[0]).addcmul_(grad_part[1], part[1])
        if self.gate.activation == "sigmoid":
            aten.sigmoid_backward.grad_input(grad_opened, stage.opened, grad_input=grad_gates)
        else:
            aten.silu_backward.grad_input(grad_opened, gates, grad_input=grad_gates)
        return result
