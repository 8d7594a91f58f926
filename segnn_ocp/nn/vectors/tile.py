"""A tile of edges, with the sparse matrices that lead from the nodes to it and back."""

import torch

from ..edges import EdgeList
from ..sparse import BlockSparse, Componentwise, Pattern
from ..tiles import Scatter
from .attribute import AttributeVector


class VectorTile:
    """Node tables are `[4, 2 nodes, channels]`: a scalar's part, then a vector's three."""

    def __init__(self, edges: EdgeList, gains: tuple[float, float], num_nodes: int, whole: bool) -> None:
        values, ends = edges.attribute.values, edges.ends()
        self.attribute = AttributeVector(values)
        self.scalars = edges.scalars_and_one()
        from_ends = Pattern.regular(ends, 2, 2 * num_nodes)
        per_end = values[:, None].expand(-1, 2, 4).reshape(1, -1, 4)
        self.gather_contracted = BlockSparse(per_end, from_ends)
        self.gather = Componentwise(from_ends, 4)
        self.to_receivers = Scatter(edges.receivers, 1, num_nodes, whole)
        weights = values.new_ones(len(values)) if edges.weights is None else edges.weights
        summands = [(1, weights * gains[0]), (3, weights * gains[1])]
        self.aggregate = [Componentwise(self.to_receivers.pattern, *summand) for summand in summands]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, 2, 2 * num_nodes, whole)
            self.gather_contracted_back = BlockSparse(per_end.permute(2, 1, 0), self.to_ends.pattern)
            self.gather_back = [Componentwise(self.to_ends.pattern, count) for count in (1, 3)]
            from_receivers = Pattern.regular(edges.receivers, 1, num_nodes)
            self.aggregate_back = [Componentwise(from_receivers, *summand) for summand in summands]
