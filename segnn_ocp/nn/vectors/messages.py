"""Summed messages of scalars and vectors, computed tile by tile with a hand-written backward pass.

docs/performance.md explains why this equals `Messages.plain`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from e3nn.o3 import Irreps
from torch import Tensor
from torch.nn.functional import pad

from ..edges import EdgeList
from ..gate import Stages
from ..layout import Matrices
from ..products import is_ragged, products_for
from ..tiles import EdgeSplit, Tiles
from .gate import CompiledVectorGate, Gated, NoGate, VectorGate
from .linear import Pair, VectorLinear
from .routes import LastRoutes, Routes
from .tile import VectorTile
from .weights import FirstLayer, message_layout, stage_shapes, vector_padding


class VectorMessages:
    """A message MLP of one or two layers. `scale` is the harmonics' factor relative to 'component'."""

    def __init__(self, stages: Stages, hidden: Irreps, scale: float, compiled: bool) -> None:
        shapes = stage_shapes(stages)
        self.gains = shapes[-1].gains
        self.matrices = Matrices(partial(message_layout, shapes, hidden, scale), _layers)
        self.width, self.padding = hidden.dim, vector_padding(hidden)
        self.ragged = is_ragged(hidden[0].mul, shapes[0].scalars_out, hidden[1].mul + self.padding)
        self._last_routes = LastRoutes()
        kind = CompiledVectorGate if compiled else VectorGate
        self.gates = [kind(gate, self.padding) if gate else NoGate() for _, gate in stages]

    def split(self, edges: EdgeList, vectors: Tensor, num_nodes: int) -> EdgeSplit:
        def make(span: slice, whole: bool) -> VectorTile:
            part = edges if whole else edges.subset(span)
            routes = self._last_routes.of(part, num_nodes) if whole else Routes(part, num_nodes, whole)
            return VectorTile(part, routes, self.gains)

        return ((edges, Tiles(make, edges.receivers, self.width)), None) if len(vectors) else (None, edges)

    def start(self, tiles: Tiles[VectorTile]) -> "_Pass":
        return _Pass(self, tiles)


class _Pass:
    def __init__(self, plan: VectorMessages, tiles: Tiles[VectorTile]) -> None:
        self.plan, self.tiles = plan, tiles
        self.products = products_for(tiles[0].scalars, plan.ragged)
        self.ticket = object()
        self.kept: list[tuple[Gated | None, Gated | None]] = []

    def forward(self, features: Sequence[Tensor], parameters: Sequence[Tensor], keep: bool) -> list[Tensor]:
        _, (self.first, self.second) = self.plan.matrices.load(parameters, self.ticket)
        tables = self._tables(features)
        totals: list[Any] = [None, None]
        for tile in self.tiles:
            first = self._first(tile, tables)
            last = self._last(tile, first)
            for l, messages in enumerate((last.out.scalars, last.out.vectors)):
                totals[l] = tile.routes.to_receivers.add(totals[l], tile.aggregate[l](messages))
            if keep and self.tiles.keeps_last:
                self.kept.append((first if self.tiles.keeps_all or first is last else None, last))
        return [totals[0], totals[1][:, :, self.plan.padding :].contiguous()] if self.plan.padding else totals

    def _tables(self, features: Sequence[Tensor]) -> list[Tensor]:
        """The first layer's weights applied per node: a table for its scalars, and one for its vectors."""
        scalars, vectors, nodes = features[0][0], features[1].flatten(0, 1), features[0].shape[1]
        tables = []
        for from_scalars, from_vectors in (self.first[:2], self.first[2:4]):
            rows = scalars.new_empty(4 * nodes, from_scalars.shape[1])
            parts = rows.split_with_sizes([nodes, 3 * nodes])
            self.products.mm(scalars, from_scalars, out=parts[0])
            self.products.mm(vectors, from_vectors, out=parts[1])
            tables.append(rows.view(8 * nodes, -1))
        return tables

    def _first(self, tile: VectorTile, tables: list[Tensor]) -> Gated:
        scalars = tile.contract.flat(tables[0]).addmm_(tile.scalars, self.first.edge_to_scalars)
        edges = scalars.shape[0]
        along, vectors = tile.routes.gather.flat(tables[1]).split_with_sizes([edges, 3 * edges])
        vectors.view(3, edges, -1).addcmul_(
            tile.attribute.components, along.addmm_(tile.scalars, self.first.edge_to_vectors)
        )
        return self.plan.gates[0].forward(Pair(scalars, vectors))

    def _last(self, tile: VectorTile, first: Gated) -> Gated:
        if self.second is None:
            return first
        return self.plan.gates[1].forward(self.second.forward(first.out, tile.attribute, self.products))

    def backward(
        self, features: Sequence[Tensor], parameters: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> list[Tensor]:
        layout, (self.first, self.second) = self.plan.matrices.load(parameters, self.ticket)
        plan, entries = self.plan, layout.zeros()
        first_totals, second_totals = _layers(layout.split(entries))
        grad_sums = [grad.contiguous().flatten(0, 1) for grad in grads]
        if plan.padding:
            grad_sums[1] = pad(grad_sums[1], (plan.padding, 0))
        kept, self.kept = self.kept or [(None, None)] * len(self.tiles), []
        tables = [] if kept[0][0] else self._tables(features)
        grad_tables: list[Any] = [None] * 3

        for tile, (first, last) in zip(self.tiles, kept, strict=True):
            first = first or self._first(tile, tables)
            grad = Pair(*(back.flat(part) for back, part in zip(tile.aggregate_back, grad_sums, strict=True)))
            if self.second and second_totals:
                grad = plan.gates[1].backward(last or self._last(tile, first), grad)
                grad = self.second.backward(first.out, grad, second_totals, tile.attribute, self.products)
            grad = plan.gates[0].backward(first, grad)
            along = tile.attribute.dot(grad.vectors)
            first_totals.edge_to_scalars.addmm_(tile.scalars.T, grad.scalars)
            first_totals.edge_to_vectors.addmm_(tile.scalars.T, along)
            matrices = tile.contract_back, *tile.routes.gather_back
            for index, part in enumerate((grad.scalars, along, grad.vectors)):
                grad_tables[index] = tile.routes.to_ends.add(grad_tables[index], matrices[index](part))

        result = self._tables_backward(
            features, [*grad_tables[0].split_with_sizes([1, 3]), *grad_tables[1:]], first_totals
        )
        return [*result, *layout.gradients(entries, parameters)]

    def _tables_backward(self, features: Sequence[Tensor], grads: list[Tensor], totals: FirstLayer) -> list[Tensor]:
        """`grads` has the tables' parts in the order of the matrices that made them."""
        result = []
        for l, block in enumerate(features):
            x = block.flatten(0, 1)
            to_scalars, to_vectors = (grad.view(x.shape[0], -1) for grad in grads[l::2])
            grad = self.products.mm(to_scalars, self.first[l].T)
            self.products.addmm_(totals[l], x.T, to_scalars)
            self.products.addmm_(grad, to_vectors, self.first[2 + l].T)
            self.products.addmm_(totals[2 + l], x.T, to_vectors)
            result.append(grad.view_as(block))
        return result


def _layers(matrices: list[Tensor]) -> tuple[FirstLayer, VectorLinear | None]:
    count = len(FirstLayer._fields)
    return FirstLayer(*matrices[:count]), VectorLinear(*matrices[count:]) if matrices[count:] else None
