"""Summed messages, computed tile by tile in edge frames with a hand-written backward pass.

docs/performance.md explains why this equals `Messages.plain`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from e3nn.o3 import Irreps
from torch import Tensor

from . import frame_gate
from .features import Features
from .frame_gate import Views, empty_blocks, views_of_blocks, views_of_irreps
from .frames import edge_side_weights, node_side_weights
from .gate import Gate
from .mlp import SteerableMLP
from .products import add_product, autocast_dtype, full_precision, product
from .tiles import EdgeTiles, Tile

# By the count of numbers in a layer's messages: up to the first limit the backward pass is handed
# all activations, up to the second only the costly last stage, and above that nothing.
KEEP_ALL, KEEP_LAST = 2**21, 2**25


class Stage(NamedTuple):
    """One message layer's output on a tile, ahead of its gate."""

    views: Views
    opened: Tensor | None


class Activations(NamedTuple):
    first: Stage
    hidden: list[Tensor]  # the second layer's input, if there is a second layer
    last: Stage


Kept = Activations | Stage | None


class Kernel:
    """One call of a message MLP of one or two layers. `parameters` is weight, bias, [weight, bias]."""

    def __init__(self, mlp: SteerableMLP, hidden: Irreps, scale: float, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.gates = [gate for _, gate in mlp.stages]
        self.deep = len(mlp.stages) == 2
        spaces = [(s.irreps_in, s.irreps_attr, s.irreps_out) for s, _ in mlp.stages]
        self.hidden_channels = [mul for mul, _ in hidden]
        self.channels = [mul for mul, _ in spaces[0][2]]
        self.orders = range(len(self.channels))
        self.message_channels = self.hidden_channels if self.gates[-1] else self.channels
        self.gains = [self.gates[-1].gain(l) if self.gates[-1] else 1.0 for l in self.orders]

        place = parameters[0].dtype, parameters[0].device
        self.dtype = autocast_dtype(place[1])
        self.layouts = [node_side_weights(spaces[0], hidden, scale, *place)]
        *self.node_weights, self.scalar_weight = self.layouts[0].matrices(parameters[0])
        self.node_parts = [(m, l) for m in self.orders for l in self.orders[m:]]
        if self.deep and self.gates[0]:
            gains = tuple(self.gates[0].gain(l) for l in self.orders)
            self.layouts.append(edge_side_weights(spaces[1], gains, scale, *place))
            self.edge_weights = self.layouts[1].matrices(parameters[2])

    def tables(self, features: Sequence[Tensor]) -> list[Tensor]:
        """The first layer's weights applied per node: for each m, `[components, 2 nodes, channels]`."""
        nodes, count = features[0].shape[1], len(self.orders)
        tables = [features[0].new_empty(count**2 - m**2, 2 * nodes, sum(self.channels[m:])) for m in self.orders]
        for (m, l), weight in zip(self.node_parts, self.node_weights, strict=True):
            rows, x = _rows_of(tables[m], m, l), features[l].flatten(0, 1)
            product(x, weight, self.dtype, out=rows)
        self._receiver_scalars(tables[0]).add_(self.parameters[1])
        return tables

    def activations(self, tile: Tile, tables: list[Tensor], last: Stage | None = None) -> Activations:
        if last is not None and not self.deep:
            return Activations(last, [], last)
        blocks = [gather(table) for gather, table in zip(tile.gather, tables, strict=True)]
        add_outer = Tensor.addcmul_ if len(self.scalar_weight) == 1 else Tensor.addmm_
        add_outer(blocks[0][0], tile.scalars, self.scalar_weight)
        first = self._stage(blocks, 0)
        if not self.deep:
            return Activations(first, [], first)
        hidden = empty_blocks(blocks[0], tile.size, self.hidden_channels)
        _activate(self.gates[0], first, views_of_blocks(hidden, self.hidden_channels))
        if last is None:
            blocks = [self._mix(x, weight) for x, weight in zip(hidden, self.edge_weights, strict=True)]
            blocks[0].narrow(2, 0, self.channels[0]).add_(self.parameters[3])
            last = self._stage(blocks, 1)
        return Activations(first, hidden, last)

    def aggregate(self, tile: Tile, last: Stage, totals: list[Any]) -> None:
        like = last.views[0][0]
        messages = [like.new_empty(2 * l + 1, tile.size, self.message_channels[l]) for l in self.orders]
        _activate(self.gates[-1], last, views_of_irreps(messages))
        for l in self.orders:
            totals[l] = tile.to_receivers.add(totals[l], tile.aggregate[l], messages[l])

    def backward(
        self, tiles: EdgeTiles, features: Sequence[Tensor], kept: list[Kept], grad_totals: Sequence[Tensor]
    ) -> list[Tensor]:
        """Gradients of the features, then of the parameters."""
        like = features[0]
        entries = [like.new_zeros(layout.factors.shape[1]) for layout in self.layouts]
        *grad_node_weights, grad_scalar_weight = self.layouts[0].split(entries[0])
        grad_edge_weights = self.layouts[1].split(entries[1]) if self.deep else []
        grad_biases = [torch.zeros_like(bias) for bias in self.parameters[1::2]]
        grad_totals = [(grad * gain).contiguous() for grad, gain in zip(grad_totals, self.gains, strict=True)]
        grad_tables: list[Any] = [None for _ in self.orders]
        tables = [] if isinstance(kept[0], Activations) else self.tables(features)

        for tile, known in zip(tiles, kept, strict=True):
            first, hidden, last = known if isinstance(known, Activations) else self.activations(tile, tables, known)
            grad_messages = [back(grad) for back, grad in zip(tile.aggregate_back, grad_totals, strict=True)]
            grads = self._stage_backward(tile, -1, last, views_of_irreps(grad_messages))
            if self.deep:
                grad_biases[1] += grads[0][0].sum(0)[: self.channels[0]]
                for x, grad, total in zip(hidden, grads, grad_edge_weights, strict=True):
                    add_product(total, x.flatten(0, 1).T, grad.flatten(0, 1), self.dtype)
                grads = [self._mix(grad, w.T) for grad, w in zip(grads, self.edge_weights, strict=True)]
                grads = self._stage_backward(tile, 0, first, views_of_blocks(grads, self.hidden_channels))
            grad_scalar_weight.addmm_(tile.scalars.T, grads[0][0])
            for m in self.orders:
                grad_tables[m] = tile.to_ends.add(grad_tables[m], tile.gather_back[m], grads[m])

        grad_biases[0] = self._receiver_scalars(grad_tables[0]).sum(0)
        grad_features = [torch.zeros_like(x.flatten(0, 1)) for x in features]
        for (m, l), weight, total in zip(self.node_parts, self.node_weights, grad_node_weights, strict=True):
            grad = _rows_of(grad_tables[m], m, l)
            add_product(total, features[l].flatten(0, 1).T, grad, self.dtype)
            add_product(grad_features[l], grad, weight.T, self.dtype)
        result = [grad.view(x.shape) for grad, x in zip(grad_features, features, strict=True)]
        for depth, layout in enumerate(self.layouts):
            result += [layout.weight_gradient(entries[depth], self.parameters[2 * depth]), grad_biases[depth]]
        return result

    def _receiver_scalars(self, table: Tensor) -> Tensor:
        """Every edge takes exactly one of these rows, so they can carry the bias."""
        return table[0, ::2, : self.channels[0]]

    def _mix(self, block: Tensor, weight: Tensor) -> Tensor:
        return product(block.flatten(0, 1), weight, self.dtype).view(*block.shape[:2], -1)

    def _stage(self, blocks: list[Tensor], depth: int) -> Stage:
        views = views_of_blocks(blocks, self.channels)
        gate = self.gates[depth]
        return Stage(views, frame_gate.open_gates(gate, views) if gate else None)

    def _stage_backward(
        self, tile: Tile, depth: int, stage: Stage, grad: Views
    ) -> list[Tensor]:
        blocks = empty_blocks(grad[0][0], tile.size, self.channels)
        out, gate = views_of_blocks(blocks, self.channels), self.gates[depth]
        if gate is None or stage.opened is None:
            frame_gate.copy_views(grad, out)
        else:
            frame_gate.gate_backward(gate, stage.views, stage.opened, grad, out)
        return blocks


def _rows_of(table: Tensor, m: int, l: int) -> Tensor:
    """The part of a table that comes from order l, as `[(2l+1) nodes, 2 channels]`."""
    return table[l**2 - m**2 : (l + 1) ** 2 - m**2].view(-1, 2 * table.shape[2])


def _activate(gate: Gate | None, stage: Stage, out: Views) -> None:
    if gate is None or stage.opened is None:
        frame_gate.copy_views(stage.views, out)
    else:
        frame_gate.gate_forward(gate, stage.views, stage.opened, out)


def _forward(kernel: Kernel, tiles: EdgeTiles, features: Sequence[Tensor], kept: list[Kept] | None) -> list[Tensor]:
    totals: list[Any] = [None for _ in features]
    with full_precision(features[0].device):
        tables = kernel.tables(features)
        for tile in tiles:
            activations = kernel.activations(tile, tables)
            kernel.aggregate(tile, activations.last, totals)
            if kept is not None and tiles.numbers <= KEEP_LAST:
                kept.append(activations if tiles.numbers <= KEEP_ALL else activations.last)
    return [total * gain for total, gain in zip(totals, kernel.gains, strict=True)]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, tiles: EdgeTiles, plain: Callable, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.kernel, ctx.tiles, ctx.plain, ctx.kept = kernel, tiles, plain, []
        ctx.save_for_backward(*inputs)
        return tuple(_forward(kernel, tiles, inputs[: len(kernel.orders)], ctx.kept))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, count = ctx.saved_tensors, len(grads)
        if not torch.is_grad_enabled():
            kept, ctx.kept = ctx.kept or [None] * len(ctx.tiles), []
            with full_precision(grads[0].device):
                return None, None, None, *ctx.kernel.backward(ctx.tiles, inputs[:count], kept, grads)
        # A second derivative will be taken, so the gradient itself needs a graph.
        inputs = [*(x.view_as(x) for x in inputs[:count]), *inputs[count:]]
        pairs = zip(ctx.plain(inputs[:count]), grads, strict=True)
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        wanted = [x for x in inputs if x.requires_grad]
        found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=True, allow_unused=True))
        return None, None, None, *(next(found) if x.requires_grad else None for x in inputs)


def fused_messages(
    mlp: SteerableMLP, hidden: Irreps, scale: float, f: Features, tiles: EdgeTiles, plain: Callable[[Features], Features]
) -> Features:
    """`plain(f)`, fast. `scale` is the harmonics' factor relative to 'component' normalisation."""
    irreps = [ir for _, ir in hidden]
    features = [f[ir] for ir in irreps]
    parameters = [p for linear, _ in mlp.stages for p in (linear.weight, linear.bias) if p is not None]
    with torch.no_grad():
        kernel = Kernel(mlp, hidden, scale, parameters)

    def plain_on_list(blocks: Sequence[Tensor]) -> list[Tensor]:
        out = plain(dict(zip(irreps, blocks, strict=True)))
        return [out[ir] for ir in irreps]

    if torch.is_grad_enabled():
        totals = _Fused.apply(kernel, tiles, plain_on_list, *features, *parameters)
    else:
        totals = _forward(kernel, tiles, features, None)
    return dict(zip(irreps, totals, strict=True))
