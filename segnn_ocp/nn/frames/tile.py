"""A tile of edges, with the sparse matrices that lead into and out of its frames."""

import torch
from torch import Tensor

from ..edges import EdgeList
from ..sparse import BlockSparse, Pattern
from ..tiles import Scatter
from .rotations import frame_rotations, order_span


class FrameTile:
    """Node tables hold row `2 * node` for a receiver and `2 * node + 1` for a sender."""

    def __init__(self, edges: EdgeList, directions: Tensor, lmax: int, num_nodes: int, whole: bool) -> None:
        self.scalars = edges.scalars
        ends, rotations = edges.ends(), frame_rotations(directions, lmax)
        per_m = [
            torch.cat([rotation[order_span(m)] for rotation in rotations[m:]], dim=2).repeat(1, 1, 2)
            for m in range(len(rotations))
        ]
        into_frame = [blocks.view(len(blocks), len(ends), -1) for blocks in per_m]
        weighted = rotations if edges.weights is None else [rotation * edges.weights[:, None] for rotation in rotations]

        from_ends = Pattern.regular(ends, 2, 2 * num_nodes)
        self.gather = [BlockSparse(blocks, from_ends) for blocks in into_frame]
        self.to_receivers = Scatter(edges.receivers, 1, num_nodes, whole)
        self.aggregate = [BlockSparse(r.permute(2, 1, 0), self.to_receivers.pattern) for r in weighted]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, 2, 2 * num_nodes, whole)
            self.gather_back = [BlockSparse(b.permute(2, 1, 0), self.to_ends.pattern) for b in into_frame]
            self.aggregate_back = [BlockSparse(r, Pattern.regular(edges.receivers, 1, num_nodes)) for r in weighted]
