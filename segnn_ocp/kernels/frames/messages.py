"""Summed messages, computed tile by tile in edge frames with a hand-written backward pass.

docs/performance.md explains why this equals `Messages.forward`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from e3nn.o3 import Irreps
from torch import Tensor

from ...nn.geometry import Geometry
from ..edges import on_edges
from ..layout import Stages, Workspaces, gain
from ..products import products_for
from ..tiles import EdgeSplit, Tiles
from .first_layer import PerEdge, PerNode
from .gate import FrameGate, NoGate, Stage
from .tile import FrameTile
from .weights import FrameWeights, frame_layout

# With l >= 2 and fewer edges per node than this, the first layer's node tables cost more than they
# save.
PER_NODE_DEGREE = 5


class Activations(NamedTuple):
    first: Stage
    hidden: list[Tensor]  # the second layer's input, if there is a second layer
    last: Stage


class FrameMessages:
    """A message MLP of one or two layers.

    `scale` is the harmonics' factor relative to 'component'. `compiled` has no effect.
    """

    def __init__(
        self, stages: Stages, hidden: Irreps, scale: float, compiled: bool = False
    ) -> None:
        self.lmax = hidden.lmax
        self.width = hidden.dim
        self.deep = len(stages) == 2
        spaces = tuple(
            (linear.irreps_in, linear.irreps_attr, linear.irreps_out) for linear, _ in stages
        )
        channels = [mul for mul, _ in spaces[0][2]]
        gates = [gate for _, gate in stages]
        self.gates = [
            FrameGate(gate, gate is gates[-1]) if gate else NoGate(channels) for gate in gates
        ]
        gains = [tuple(gain(gate, l) for l in range(len(hidden))) for gate in gates]
        self.gains = gains[-1]
        self.tiling = ("frames", hidden.lmax, hidden.dim)
        name = partial(FrameWeights.named, len(hidden))
        self.workspaces = {
            per_node: Workspaces(
                partial(frame_layout, spaces, hidden, gains[0], scale, per_node), name
            )
            for per_node in (False, True)
        }

    def split(self, edges: Geometry, num_nodes: int) -> EdgeSplit:
        """Edges of zero length have no frame, and stay out of the tiles."""
        rest = None
        vectors = edges.edge_attribute.directions
        assert vectors is not None
        if not edges.ends_apart and not (has_frame := (vectors * vectors).sum(1) > 0).all():
            rest = on_edges(edges, ~has_frame)
            edges = on_edges(edges, has_frame)
        per_node = self.lmax < 2 or len(edges.senders) >= PER_NODE_DEGREE * num_nodes

        def make(span: slice, whole: bool) -> FrameTile:
            return FrameTile(
                edges if whole else on_edges(edges, span), self.lmax, num_nodes, per_node, whole
            )

        return EdgeSplit(
            Tiles(make, edges.receivers, self.width) if len(edges.senders) else None, edges, rest
        )

    def start(self, tiles: Tiles[FrameTile]) -> "_Pass":
        return _Pass(self, tiles)


class _Pass:
    def __init__(self, plan: FrameMessages, tiles: Tiles[FrameTile]) -> None:
        self.plan = plan
        self.tiles = tiles
        self.workspaces = plan.workspaces[tiles[0].per_node]
        self.from_ends = PerNode if tiles[0].per_node else PerEdge
        self.products = products_for(tiles[0].scalars)
        self.rounded = products_for(tiles[0].scalars, rounded=True)
        self.ticket = object()
        self.kept: list[Activations | Stage | None] = []

    def forward(
        self, features: Sequence[Tensor], parameters: Sequence[Tensor], keep: bool
    ) -> list[Tensor]:
        weights = self.workspaces.load(parameters, self.ticket).matrices
        from_ends = self.from_ends(features, weights.ends, self.products)
        totals: list[Any] = [None] * len(features)
        for tile in self.tiles:
            activations = self._activations(tile, from_ends, weights)
            for l, messages in enumerate(self.plan.gates[-1].forward(activations.last)):
                totals[l] = tile.to_receivers.add(totals[l], tile.aggregate[l](messages))
            if keep and self.tiles.keeps_last:
                self.kept.append(activations if self.tiles.keeps_all else activations.last)
        return [total * factor for total, factor in zip(totals, self.plan.gains, strict=True)]

    def _activations(
        self, tile: FrameTile, from_ends: PerEdge, weights: FrameWeights, last: Stage | None = None
    ) -> Activations:
        plan = self.plan
        if last is not None and not plan.deep:
            return Activations(last, [], last)
        blocks = from_ends.forward(tile)
        blocks[0][0].addmm_(tile.scalars, weights.edge)
        first = plan.gates[0].stage(blocks)
        if not plan.deep:
            return Activations(first, [], first)
        hidden = plan.gates[0].forward(first)
        if last is None:
            biases = [weights.bias, *[None] * (len(hidden) - 1)]
            last = plan.gates[1].stage(list(map(self._mix, hidden, weights.second, biases)))
        return Activations(first, hidden, last)

    def backward(
        self,
        features: Sequence[Tensor],
        parameters: Sequence[Tensor],
        grad_totals: Sequence[Tensor],
    ) -> list[Tensor]:
        plan = self.plan
        workspace = self.workspaces.load(parameters, self.ticket)
        weights = workspace.matrices
        totals = workspace.start_totals()
        from_ends = self.from_ends(features, weights.ends, self.products)
        grad_totals = [
            (grad * factor).contiguous()
            for grad, factor in zip(grad_totals, plan.gains, strict=True)
        ]
        kept = self.kept or [None] * len(self.tiles)
        self.kept = []

        for tile, known in zip(self.tiles, kept, strict=True):
            if not isinstance(known, Activations):
                known = self._activations(tile, from_ends, weights, known)
            grads = [
                back(grad) for back, grad in zip(tile.aggregate_back, grad_totals, strict=True)
            ]
            grads = plan.gates[-1].backward(known.last, grads)
            if totals.bias is not None:
                totals.bias.add_(grads[0][0].sum(0))
                for x, grad, total in zip(known.hidden, grads, totals.second, strict=True):
                    self.rounded.addmm_(total, x.flatten(0, 1).T, grad.flatten(0, 1))
                grads = list(map(self._mix, grads, workspace.transposed.second))
                grads = plan.gates[0].backward(known.first, grads)
            totals.edge.addmm_(tile.scalars.T, grads[0][0])
            from_ends.backward(tile, grads, totals.ends)
        return [*from_ends.feature_gradients(totals.ends), *workspace.gradients()]

    def _mix(self, block: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        x = block.flatten(0, 1)
        mixed = self.rounded.mm(x, weight) if bias is None else self.rounded.addmm(bias, x, weight)
        return mixed.view(*block.shape[:2], -1)
