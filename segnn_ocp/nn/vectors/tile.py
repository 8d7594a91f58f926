"""A tile of edges, with the sparse matrices that lead from the nodes to it and back."""

import torch
from torch.nn.functional import pad

from ..edges import EdgeList
from ..sparse import BlockSparse, Componentwise, Pattern
from ..tiles import Scatter
from .attribute import AttributeVector


class VectorTile:
    """Node tables are `[4, 2 nodes, channels]`: a scalar's part, then a vector's three."""

    def __init__(self, edges: EdgeList, num_nodes: int, whole: bool) -> None:
        values, ends = edges.attribute.values.contiguous(), edges.ends()
        self.attribute = AttributeVector(edges.attribute.values)
        self.scalars = pad(edges.scalars, (0, 1), value=1.0)  # the last is for the bias
        from_ends = Pattern.regular(ends, 2, 2 * num_nodes)
        per_end = torch.cat([values, values], dim=1).view(1, -1, 4)
        self.gather_contracted = BlockSparse(per_end, from_ends)
        self.gather = Componentwise(from_ends, 4)
        self.to_receivers = Scatter(edges.receivers, 1, num_nodes, whole)
        self.aggregate = [Componentwise(self.to_receivers.pattern, count, edges.weights) for count in (1, 3)]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, 2, 2 * num_nodes, whole)
            self.gather_contracted_back = BlockSparse(per_end.permute(2, 1, 0), self.to_ends.pattern)
            self.gather_back = [Componentwise(self.to_ends.pattern, count) for count in (1, 3)]
            from_receivers = Pattern.regular(edges.receivers, 1, num_nodes)
            self.aggregate_back = [Componentwise(from_receivers, count, edges.weights) for count in (1, 3)]
