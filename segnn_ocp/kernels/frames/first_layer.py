"""The first message layer's terms in f_i and f_j, applied per node or per edge.

An object serves one pass.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from ..products import Products
from .rotations import order_span
from .tile import FrameTile

PerOrder = dict[tuple[int, int], Tensor]  # a matrix for each (m, l_in), by rising m and then l


class PerEdge:
    """Turns both ends' features into the edge's frame, then applies the weights."""

    def __init__(self, features: Sequence[Tensor], weights: PerOrder, products: Products) -> None:
        self.features = features
        self.weights = weights
        self.products = products
        self.sums: list[Any] = [None] * len(features)

    def forward(self, tile: FrameTile) -> list[Tensor]:
        """A block per m."""
        ends = self._ends(tile)
        blocks = []
        for (m, l), weight in self.weights.items():
            x = ends[l][order_span(m)].flatten(0, 1)
            if l == m:
                blocks.append(self.products.mm(x, weight))
            else:
                self.products.addmm_(blocks[m], x, weight)
        return [block.view(-1, tile.size, block.shape[1]) for block in blocks]

    def backward(self, tile: FrameTile, grads: list[Tensor], totals: PerOrder) -> None:
        ends = self._ends(tile)
        for (m, l), weight in self.weights.items():
            x = ends[l][order_span(m)].flatten(0, 1)
            grad = grads[m].flatten(0, 1)
            self.products.addmm_(totals[m, l], x.T, grad)
            self.products.mm(grad, weight.T, out=x)  # x is spent, and its gradient takes its place
        self._scatter(tile, [x.view(len(x), 2 * tile.size, -1) for x in ends])

    def feature_gradients(self, totals: PerOrder) -> list[Tensor]:
        """After the last tile."""
        return self.sums

    def _ends(self, tile: FrameTile) -> list[Tensor]:
        """For each l, `[2l+1, edges, receiver's channels and sender's]`."""
        return [
            gather(x).view(len(x), tile.size, -1)
            for gather, x in zip(tile.gather, self.features, strict=True)
        ]

    def _scatter(self, tile: FrameTile, grads: list[Tensor]) -> None:
        parts = zip(self.sums, tile.gather_back, grads, strict=True)
        self.sums = [tile.to_ends.add(total, back(grad)) for total, back, grad in parts]


class PerNode(PerEdge):
    """Applies the weights, receiver's beside sender's, then turns the results into the edge's
    frame.
    """

    def forward(self, tile: FrameTile) -> list[Tensor]:
        return [gather(table) for gather, table in zip(tile.gather, self._tables, strict=True)]

    def backward(self, tile: FrameTile, grads: list[Tensor], totals: PerOrder) -> None:
        self._scatter(tile, grads)

    def feature_gradients(self, totals: PerOrder) -> list[Tensor]:
        result = [x.new_zeros(x.shape) for x in self.features]
        for (m, l), weight in self.weights.items():
            grad = _rows_of(self.sums[m], m, l)
            self.products.addmm_(totals[m, l], self.features[l].flatten(0, 1).T, grad)
            self.products.addmm_(result[l].flatten(0, 1), grad, weight.T)
        return result

    @cached_property
    def _tables(self) -> list[Tensor]:
        """For each m, `[components of all l >= m, 2 nodes, channels]`."""
        scalars = self.features[0]
        count = len(self.features)
        widths = [self.weights[m, m].shape[1] // 2 for m in range(count)]
        tables = [
            scalars.new_empty(count**2 - m**2, 2 * scalars.shape[1], width)
            for m, width in enumerate(widths)
        ]
        for (m, l), weight in self.weights.items():
            self.products.mm(self.features[l].flatten(0, 1), weight, out=_rows_of(tables[m], m, l))
        return tables


def _rows_of(table: Tensor, m: int, l: int) -> Tensor:
    """The part of a table that comes from order l, as `[(2l+1) nodes, 2 channels]`."""
    return table[l**2 - m**2 : (l + 1) ** 2 - m**2].view(-1, 2 * table.shape[2])
