"""The first message layer, whose weights are applied per node and then gathered,
outside autograd.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..products import Products
from ..sparse import Bags
from .pair import Pair
from .tile import VectorTile


class FirstLayer(NamedTuple):
    """Its matrices, or their gradients.

    The four for f_i and f_j have the receiver's beside the sender's.
    """

    scalars_to_scalars: Tensor
    vectors_to_scalars: Tensor
    scalars_to_vectors: Tensor
    vectors_to_vectors: Tensor
    edge_to_scalars: Tensor  # its last row is the bias
    edge_to_vectors: Tensor

    def tables(self, x: Pair, products: Products, for_scalars: bool = True) -> list[Tensor]:
        """A node table for the output's scalars, if it is wanted, and one for its vectors."""
        scalars = x.scalars
        vectors = x.vectors
        nodes = x.scalars.shape[0]
        tables = []
        for from_scalars, from_vectors in (self[:2], self[2:4])[not for_scalars :]:
            rows = scalars.new_empty(4 * nodes, from_scalars.shape[1])
            parts = rows.split_with_sizes([nodes, 3 * nodes])
            products.mm(scalars, from_scalars, out=parts[0])
            products.mm(vectors, from_vectors, out=parts[1])
            tables.append(rows.view(8 * nodes, -1))
        return tables

    def forward(
        self, tables: list[Tensor], tile: VectorTile, scalars: Tensor | None = None
    ) -> Pair:
        if scalars is None:
            scalars = tile.contract.flat(tables[0]).addmm_(tile.scalars, self.edge_to_scalars)
        edges = scalars.shape[0]
        along, vectors = tile.routes.gather.flat(tables[-1]).split_with_sizes([edges, 3 * edges])
        along.addmm_(tile.scalars, self.edge_to_vectors)
        vectors.view(3, edges, -1).addcmul_(tile.attribute.components, along)
        return Pair(scalars, vectors)

    def accumulate(
        self, grad: Pair, grad_tables: Sequence[Tensor | None], tile: VectorTile
    ) -> list[Tensor]:
        """On the totals: adds a tile's share to the edge matrices' gradients, and to those of the
        tables.

        That of the vectors' table is in two parts, from scalars and from vectors.
        """
        along = grad.along(tile.attribute)
        edge_scalars = tile.scalars.t()
        routes = tile.routes
        self.edge_to_scalars.addmm_(edge_scalars, grad.scalars)
        self.edge_to_vectors.addmm_(edge_scalars, along)
        matrices = (tile.contract_back, *routes.gather_back)
        parts = (grad.scalars, along, grad.vectors)
        return list(map(routes.to_ends.add, grad_tables, map(Bags.flat, matrices, parts)))

    def backward(
        self,
        x: Pair,
        grad: Pair,
        grad_tables: list[Tensor],
        totals: "FirstLayer",
        products: Products,
    ) -> None:
        """On the transposed matrices: adds to `grad`, the gradient of `x`, and to the four
        matrices' `totals`.
        """
        nodes = x.scalars.shape[0]
        to_scalars = grad_tables[0].view(4 * nodes, -1).split_with_sizes([nodes, 3 * nodes])
        for l, (part, grad_part) in enumerate(
            ((x.scalars, grad.scalars), (x.vectors, grad.vectors))
        ):
            transposed = part.t()
            for index, rows in (
                (l, to_scalars[l]),
                (2 + l, grad_tables[1 + l].view(part.shape[0], -1)),
            ):
                products.addmm_(totals[index], transposed, rows)
                products.addmm_(grad_part, rows, self[index])
