"""A tile of edges, with the sparse matrices that lead into and out of its frames."""

import torch

from ...nn.geometry import Geometry, directions
from ..edges import ends_of, scalars_and_one
from ..sparse import Pattern, block_sparse
from ..tiles import Scatter
from .rotations import frame_rotations, order_span


class FrameTile:
    """With `per_node`, `gather` reads a table per m of the first layer's results; otherwise the
    features per l.
    """

    def __init__(
        self, edges: Geometry, lmax: int, num_nodes: int, per_node: bool, whole: bool
    ) -> None:
        self.size = len(edges.senders)
        self.scalars = scalars_and_one(edges)
        self.per_node = per_node
        vectors = edges.edge_attribute.directions
        weights = edges.edge_weights
        assert vectors is not None
        turns = rotations = frame_rotations(directions(vectors), lmax)
        if per_node:
            turns = [
                torch.cat([r[order_span(m)] for r in rotations[m:]], dim=2) for m in range(lmax + 1)
            ]
        per_end = [turn.repeat(1, 1, 2).view(len(turn), 2 * self.size, -1) for turn in turns]
        weighted = (
            rotations
            if weights is None
            else [rotation * weights[:, None] for rotation in rotations]
        )

        # An edge's two ends are summed if they have their weights already, and otherwise kept
        # apart.
        ends, summed, num_rows = (
            (ends_of(edges), 2, 2 * num_nodes) if per_node else (ends_of(edges) // 2, 1, num_nodes)
        )
        from_ends = Pattern.regular(ends, summed, num_rows)
        self.gather = [block_sparse(blocks, from_ends) for blocks in per_end]
        self.to_receivers = Scatter(edges.receivers, 1, num_nodes, whole)
        self.aggregate = [
            block_sparse(r.permute(2, 1, 0), self.to_receivers.pattern) for r in weighted
        ]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, summed, num_rows, whole)
            self.gather_back = [
                block_sparse(b.permute(2, 1, 0), self.to_ends.pattern) for b in per_end
            ]
            self.aggregate_back = [
                block_sparse(r, Pattern.regular(edges.receivers, 1, num_nodes)) for r in weighted
            ]
