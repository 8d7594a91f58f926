"""The first message layer, whose weights are applied per node and then gathered, outside autograd."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..products import Products
from .linear import Pair
from .tile import VectorTile


class FirstLayer(NamedTuple):
    """Its matrices, or their gradients. The four for f_i and f_j have the receiver's beside the sender's."""

    scalars_to_scalars: Tensor
    vectors_to_scalars: Tensor
    scalars_to_vectors: Tensor
    vectors_to_vectors: Tensor
    edge_to_scalars: Tensor  # its last row is the bias
    edge_to_vectors: Tensor

    def tables(self, features: Sequence[Tensor], products: Products) -> list[Tensor]:
        """A node table for the output's scalars, and one for its vectors."""
        scalars, vectors, nodes = features[0][0], features[1].flatten(0, 1), features[0].shape[1]
        tables = []
        for from_scalars, from_vectors in (self[:2], self[2:4]):
            rows = scalars.new_empty(4 * nodes, from_scalars.shape[1])
            parts = rows.split_with_sizes([nodes, 3 * nodes])
            products.mm(scalars, from_scalars, out=parts[0])
            products.mm(vectors, from_vectors, out=parts[1])
            tables.append(rows.view(8 * nodes, -1))
        return tables

    def forward(self, tables: list[Tensor], tile: VectorTile) -> Pair:
        scalars = tile.contract.flat(tables[0]).addmm_(tile.scalars, self.edge_to_scalars)
        edges = scalars.shape[0]
        along, vectors = tile.routes.gather.flat(tables[1]).split_with_sizes([edges, 3 * edges])
        along.addmm_(tile.scalars, self.edge_to_vectors)
        vectors.view(3, edges, -1).addcmul_(tile.attribute.components, along)
        return Pair(scalars, vectors)

    def accumulate(self, grad: Pair, grad_tables: Sequence[Tensor | None], tile: VectorTile) -> list[Tensor]:
        """On the totals: adds a tile's share to the edge matrices' gradients, and to those of the tables.

        That of the vectors' table is in two parts, from scalars and from vectors.
        """
        along, edge_scalars, routes = tile.attribute.dot(grad.vectors), tile.scalars.t(), tile.routes
        self.edge_to_scalars.addmm_(edge_scalars, grad.scalars)
        self.edge_to_vectors.addmm_(edge_scalars, along)
        shares = tile.contract_back(grad.scalars), routes.gather_back[0](along), routes.gather_back[1](grad.vectors)
        return list(map(routes.to_ends.add, grad_tables, shares))

    def backward(
        self, features: Sequence[Tensor], grad_tables: list[Tensor], totals: "FirstLayer", products: Products
    ) -> list[Tensor]:
        """On the transposed matrices: the features' gradients. Those of the four matrices go to `totals`."""
        result, to_scalars = [], grad_tables[0].split_with_sizes([1, 3])
        for l, block in enumerate(features):
            x = block.flatten(0, 1).t()
            scalars, vectors = to_scalars[l].view(x.shape[1], -1), grad_tables[1 + l].view(x.shape[1], -1)
            products.addmm_(totals[l], x, scalars)
            products.addmm_(totals[2 + l], x, vectors)
            result.append(products.addmm_(products.mm(scalars, self[l]), vectors, self[2 + l]).view_as(block))
        return result
