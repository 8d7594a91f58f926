"""Summed messages of scalars and vectors, computed tile by tile with a hand-written backward pass.

docs/performance.md explains why this equals `Messages.forward`.
"""

from functools import partial
from typing import Any

from e3nn.o3 import Irreps
from torch import Tensor
from torch.nn.functional import pad

from ...nn.geometry import Geometry
from ..edges import on_edges
from ..layout import Stages, Workspaces
from ..manual import Blocks
from ..products import products_for
from ..tiles import EdgeSplit, Tiles
from .first_layer import FirstLayer
from .gate import Gated, NoGate, VectorGate
from .linear import VectorLinear
from .pair import Pair, PairPass
from .routes import LastRoutes, Routes
from .tile import VectorTile
from .weights import message_layout, stage_shapes, vector_padding


class VectorMessages:
    """A message MLP of one or two layers.

    `scale` is the harmonics' factor relative to 'component'. `compiled` has no effect.
    """

    def __init__(
        self, stages: Stages, hidden: Irreps, scale: float, compiled: bool = False
    ) -> None:
        shapes = stage_shapes(stages)
        self.gains = shapes[-1].gains
        self.workspaces = Workspaces(partial(message_layout, shapes, hidden, scale), _layers)
        self.width = hidden.dim
        self.padding = vector_padding(hidden)
        self.tiling = "vectors", self.width, self.gains
        self._last_routes = LastRoutes()
        self.gates = [
            VectorGate(gate, self.padding, gate is not stages[-1][1]) if gate else NoGate()
            for _, gate in stages
        ]

    def split(self, edges: Geometry, num_nodes: int) -> EdgeSplit:
        def make(span: slice, whole: bool) -> VectorTile:
            part = edges if whole else on_edges(edges, span)
            routes = (
                self._last_routes.of(part, num_nodes) if whole else Routes(part, num_nodes, whole)
            )
            return VectorTile(part, routes, self.gains)

        return EdgeSplit(Tiles(make, edges.receivers, self.width), edges)

    def start(self, tiles: Tiles[VectorTile]) -> "MessagePass":
        return MessagePass(self, tiles)


class MessagePass(PairPass):
    def __init__(self, plan: VectorMessages, tiles: Tiles[VectorTile]) -> None:
        self.plan = plan
        self.tiles = tiles
        self.products = products_for(tiles[0].scalars)
        self.rounded = products_for(tiles[0].scalars, rounded=True)
        self.ticket = object()
        # Of each tile: the first stage or else its scalars, which are the costly part, and the last
        # stage.
        self.kept: list[tuple[Any, Gated | None]] = []

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        first_layer, second_layer = self.plan.workspaces.load(parameters, self.ticket).matrices
        tables = first_layer.tables(x, self.products)
        self.kept = []
        scalars: Any = None
        vectors: Any = None
        keeps_first = keep and (self.tiles.keeps_all or second_layer is None)
        for tile in self.tiles:
            ungated = first_layer.forward(tables, tile)
            first = self.plan.gates[0].forward(ungated, spend=not (keep and self.tiles.keeps_last))
            last = self._second(second_layer, first, tile) if second_layer else first
            scalars = tile.routes.to_receivers.add(
                scalars, tile.aggregate[0].flat(last.out.scalars)
            )
            vectors = tile.routes.to_receivers.add(
                vectors, tile.aggregate[1].flat(last.out.vectors)
            )
            if keep and self.tiles.keeps_last:
                # its output is not read again
                kept_last = last._replace(out=x) if second_layer else None
                self.kept.append((first if keeps_first else ungated.scalars, kept_last))
        return Pair(scalars, vectors[:, self.plan.padding :] if self.plan.padding else vectors)

    def _second(self, layer: VectorLinear, first: Gated, tile: VectorTile) -> Gated:
        return self.plan.gates[1].forward(layer.forward(first.out, tile.attribute, self.rounded))

    def pull_back(
        self, x: Pair, parameters: Blocks, grad: Pair, to_input: bool
    ) -> tuple[Pair, Blocks]:
        total = Pair(x.scalars.new_zeros(x.scalars.shape), x.vectors.new_zeros(x.vectors.shape))
        return total, self.add_back(x, parameters, grad, total)

    def add_back(self, x: Pair, parameters: Blocks, grad: Pair, total: Pair) -> Blocks:
        """Adds the gradient of `x` to `total`, and returns those of the parameters."""
        plan = self.plan
        products = self.products
        workspace = self.plan.workspaces.load(parameters, self.ticket)
        first_layer, second_layer = workspace.matrices
        first_back, second_back = workspace.transposed
        first_totals, second_totals = workspace.start_totals()
        grad_scalars = grad.scalars.contiguous()
        grad_vectors = (
            pad(grad.vectors, (plan.padding, 0)) if plan.padding else grad.vectors
        ).contiguous()
        kept = self.kept or [(None, None)] * len(self.tiles)
        self.kept = []
        tables = (
            []
            if isinstance(kept[0][0], Gated)
            else first_layer.tables(x, products, kept[0][0] is None)
        )
        grad_tables: list[Any] = [None] * 3

        for tile, (first, last) in zip(self.tiles, kept, strict=True):
            if not isinstance(first, Gated):
                first = plan.gates[0].forward(first_layer.forward(tables, tile, scalars=first))
            grad = Pair(
                tile.aggregate_back[0].flat(grad_scalars), tile.aggregate_back[1].flat(grad_vectors)
            )
            if second_layer and second_back and second_totals:
                grad = plan.gates[1].backward(last or self._second(second_layer, first, tile), grad)
                second_totals.accumulate(first.out, grad, tile.attribute, self.rounded)
                grad = second_back.backward(grad, x.scalars.shape[1], tile.attribute, self.rounded)
            grad_tables = first_totals.accumulate(
                plan.gates[0].backward(first, grad), grad_tables, tile
            )

        first_back.backward(x, total, grad_tables, first_totals, products)
        return workspace.gradients()


def _layers(matrices: list[Tensor]) -> tuple[FirstLayer, VectorLinear | None]:
    count = len(FirstLayer._fields)
    second_layer = VectorLinear(*matrices[count:]) if matrices[count:] else None
    return FirstLayer(*matrices[:count]), second_layer
