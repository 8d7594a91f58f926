"""Summed messages, computed tile by tile in edge frames with a hand-written backward pass.

docs/performance.md explains why this equals `Messages.plain`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from e3nn.o3 import Irreps
from torch import Tensor

from ..gate import Stages
from ..products import add_product, autocast_dtype, product
from ..tiles import Tiles
from .gate import CompiledFrameGate, FrameGate, NoGate, Stage
from .tile import FrameTile
from .weights import edge_side_weights, node_side_weights


class Activations(NamedTuple):
    first: Stage
    hidden: list[Tensor]  # the second layer's input, if there is a second layer
    last: Stage


Kept = Activations | Stage | None


class FrameMessages:
    """A message MLP of one or two layers. `scale` is the harmonics' factor relative to 'component'."""

    def __init__(self, stages: Stages, hidden: Irreps, scale: float, compiled: bool) -> None:
        self.hidden, self.scale = hidden, scale
        self.orders = range(len(hidden))
        self.deep = len(stages) == 2
        self.spaces = [(linear.irreps_in, linear.irreps_attr, linear.irreps_out) for linear, _ in stages]
        self.channels = [mul for mul, _ in self.spaces[0][2]]
        self.node_parts = [(m, l) for m in self.orders for l in self.orders[m:]]
        gates, kind = [gate for _, gate in stages], CompiledFrameGate if compiled else FrameGate
        self.gates = [kind(gate, gate is gates[-1]) if gate else NoGate(self.channels) for gate in gates]
        self.gains = [tuple(gate.gain(l) if gate else 1.0 for l in self.orders) for gate in gates]

    def start(self, tiles: Tiles[FrameTile], parameters: Sequence[Tensor]) -> "_Pass":
        return _Pass(self, tiles, [p.detach() for p in parameters])


class _Pass:
    """One forward pass and its backward pass. `parameters` is weight and bias of each layer."""

    def __init__(self, plan: FrameMessages, tiles: Tiles[FrameTile], parameters: Sequence[Tensor]) -> None:
        self.plan, self.tiles, self.parameters = plan, tiles, parameters
        self.kept: list[Kept] = []
        place = parameters[0].dtype, parameters[0].device
        self.dtype = autocast_dtype(place[1])
        self.layouts = [node_side_weights(plan.spaces[0], plan.hidden, plan.scale, *place)]
        *self.node_weights, self.scalar_weight = self.layouts[0].matrices(parameters[0])
        if plan.deep:
            self.layouts.append(edge_side_weights(plan.spaces[1], plan.gains[0], plan.scale, *place))
            self.edge_weights = self.layouts[1].matrices(parameters[2])

    def forward(self, features: Sequence[Tensor], keep: bool) -> list[Tensor]:
        totals: list[Any] = [None] * len(features)
        tables = self._tables(features)
        for tile in self.tiles:
            activations = self._activations(tile, tables)
            for l, messages in enumerate(self.plan.gates[-1].forward(activations.last)):
                totals[l] = tile.to_receivers.add(totals[l], tile.aggregate[l](messages))
            if keep and self.tiles.keeps_last:
                self.kept.append(activations if self.tiles.keeps_all else activations.last)
        return [total * gain for total, gain in zip(totals, self.plan.gains[-1], strict=True)]

    def _tables(self, features: Sequence[Tensor]) -> list[Tensor]:
        """The first layer's weights applied per node: for each m, `[components, 2 nodes, channels]`."""
        plan, nodes, count = self.plan, features[0].shape[1], len(features)
        tables = [features[0].new_empty(count**2 - m**2, 2 * nodes, sum(plan.channels[m:])) for m in plan.orders]
        for (m, l), weight in zip(plan.node_parts, self.node_weights, strict=True):
            product(features[l].flatten(0, 1), weight, self.dtype, out=_rows_of(tables[m], m, l))
        self._receiver_scalars(tables[0]).add_(self.parameters[1])
        return tables

    def _activations(self, tile: FrameTile, tables: list[Tensor], last: Stage | None = None) -> Activations:
        plan = self.plan
        if last is not None and not plan.deep:
            return Activations(last, [], last)
        blocks = [gather(table) for gather, table in zip(tile.gather, tables, strict=True)]
        add_outer = Tensor.addcmul_ if len(self.scalar_weight) == 1 else Tensor.addmm_
        add_outer(blocks[0][0], tile.scalars, self.scalar_weight)
        first = plan.gates[0].stage(blocks)
        if not plan.deep:
            return Activations(first, [], first)
        hidden = plan.gates[0].forward(first)
        if last is None:
            blocks = [self._mix(x, weight) for x, weight in zip(hidden, self.edge_weights, strict=True)]
            blocks[0].narrow(2, 0, plan.channels[0]).add_(self.parameters[3])
            last = plan.gates[1].stage(blocks)
        return Activations(first, hidden, last)

    def backward(self, features: Sequence[Tensor], grad_totals: Sequence[Tensor]) -> list[Tensor]:
        """Gradients of the features, then of the parameters."""
        plan = self.plan
        entries = [layout.zeros() for layout in self.layouts]
        *grad_node_weights, grad_scalar_weight = self.layouts[0].split(entries[0])
        grad_edge_weights = self.layouts[1].split(entries[1]) if plan.deep else []
        grad_biases = [torch.zeros_like(bias) for bias in self.parameters[1::2]]
        grad_totals = [(grad * gain).contiguous() for grad, gain in zip(grad_totals, plan.gains[-1], strict=True)]
        grad_tables: list[Any] = [None] * len(features)
        kept, self.kept = self.kept or [None] * len(self.tiles), []
        tables = [] if isinstance(kept[0], Activations) else self._tables(features)

        for tile, known in zip(self.tiles, kept, strict=True):
            first, hidden, last = known if isinstance(known, Activations) else self._activations(tile, tables, known)
            grads = [back(grad) for back, grad in zip(tile.aggregate_back, grad_totals, strict=True)]
            grads = plan.gates[-1].backward(last, grads)
            if plan.deep:
                grad_biases[1] += grads[0][0].sum(0)[: plan.channels[0]]
                for x, grad, total in zip(hidden, grads, grad_edge_weights, strict=True):
                    add_product(total, x.flatten(0, 1).T, grad.flatten(0, 1), self.dtype)
                grads = [self._mix(grad, weight.T) for grad, weight in zip(grads, self.edge_weights, strict=True)]
                grads = plan.gates[0].backward(first, grads)
            grad_scalar_weight.addmm_(tile.scalars.T, grads[0][0])
            for m in plan.orders:
                grad_tables[m] = tile.to_ends.add(grad_tables[m], tile.gather_back[m](grads[m]))

        grad_biases[0] = self._receiver_scalars(grad_tables[0]).sum(0)
        result = [x.new_zeros(x.shape) for x in features]
        for (m, l), weight, total in zip(plan.node_parts, self.node_weights, grad_node_weights, strict=True):
            grad = _rows_of(grad_tables[m], m, l)
            add_product(total, features[l].flatten(0, 1).T, grad, self.dtype)
            add_product(result[l].flatten(0, 1), grad, weight.T, self.dtype)
        for depth, layout in enumerate(self.layouts):
            result += [layout.weight_gradient(entries[depth], len(self.parameters[2 * depth])), grad_biases[depth]]
        return result

    def _receiver_scalars(self, table: Tensor) -> Tensor:
        """Every edge takes exactly one of these rows, so they can carry the bias."""
        return table[0, ::2, : self.plan.channels[0]]

    def _mix(self, block: Tensor, weight: Tensor) -> Tensor:
        return product(block.flatten(0, 1), weight, self.dtype).view(*block.shape[:2], -1)


def _rows_of(table: Tensor, m: int, l: int) -> Tensor:
    """The part of a table that comes from order l, as `[(2l+1) nodes, 2 channels]`."""
    return table[l**2 - m**2 : (l + 1) ** 2 - m**2].view(-1, 2 * table.shape[2])
