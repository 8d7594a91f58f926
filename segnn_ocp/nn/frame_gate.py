"""The gate on features in edge frames, forward and backward, written into given tensors.

Gains are left out: the next layer's weights, or the summed messages, take them at no cost.
"""

import torch
from torch import Tensor

from .frames import order_span
from .gate import Gate

Views = list[list[Tensor]]  # [m][l - m], each [1 or 2, edges, channels of l]
aten = torch.ops.aten


def empty_blocks(like: Tensor, edges: int, channels: list[int]) -> list[Tensor]:
    return [like.new_empty(2 if m else 1, edges, sum(channels[m:])) for m in range(len(channels))]


def views_of_blocks(blocks: list[Tensor], channels: list[int]) -> Views:
    return [list(block.split_with_sizes(channels[m:], dim=2)) for m, block in enumerate(blocks)]


def views_of_irreps(irreps: list[Tensor]) -> Views:
    return [[x[order_span(m)] for x in irreps[m:]] for m in range(len(irreps))]


def _gated_parts(gate: Gate) -> list[tuple[int, int]]:
    return [(m, l) for l in range(1, len(gate.gated) + 1) for m in range(l + 1)]


def copy_views(source: Views, out: Views) -> None:
    for sources, targets in zip(source, out, strict=True):
        for part, target in zip(sources, targets, strict=True):
            target.copy_(part)


def open_gates(gate: Gate, x: Views) -> Tensor:
    return gate.open(x[0][0][:, :, gate.num_scalars :].contiguous())


def gate_forward(gate: Gate, x: Views, opened: Tensor, out: Views) -> None:
    aten.silu.out(x[0][0][:, :, : gate.num_scalars], out=out[0][0])
    factors = opened.split_with_sizes(list(gate.gated.values()), dim=2)
    for m, l in _gated_parts(gate):
        torch.mul(x[m][l - m], factors[l - 1], out=out[m][l - m])


def gate_backward(gate: Gate, x: Views, opened: Tensor, grad: Views, out: Views) -> None:
    halves = [gate.num_scalars, gate.num_gates]
    scalars, gates = x[0][0].split_with_sizes(halves, dim=2)
    grad_scalars, grad_gates = out[0][0].split_with_sizes(halves, dim=2)
    aten.silu_backward.grad_input(grad[0][0], scalars, grad_input=grad_scalars)
    if not gate.gated:
        return
    grad_opened = torch.empty_like(opened)
    factors, grad_factors = (t.split_with_sizes(list(gate.gated.values()), dim=2) for t in (opened, grad_opened))
    for m, l in _gated_parts(gate):
        part, grad_part = x[m][l - m], grad[m][l - m]
        torch.mul(grad_part, factors[l - 1], out=out[m][l - m])
        if m == 0:
            torch.mul(grad_part, part, out=grad_factors[l - 1])
        else:
            grad_factors[l - 1].addcmul_(grad_part[0], part[0]).addcmul_(grad_part[1], part[1])
    if gate.activation == "sigmoid":
        aten.sigmoid_backward.grad_input(grad_opened, opened, grad_input=grad_gates)
    else:
        aten.silu_backward.grad_input(grad_opened, gates, grad_input=grad_gates)
