"""Edges cut into tiles, each with the sparse matrices that lead into and out of its edge frames."""

import torch
from e3nn.o3 import Irreps
from torch import Tensor

from .frames import frame_rotations, order_span
from .sparse import BlockSparse, Pattern

# Numbers in one tile's messages. A CPU wants them in its cache; a GPU wants few, large kernels.
TILE_NUMBERS = {"cpu": 3 * 2**19, "accelerator": 2**26}


class Scatter:
    """Sums blocks into the rows of a larger tensor, at a cost that depends on the tile alone."""

    def __init__(self, rows: Tensor, columns: Tensor, num_columns: int, num_rows: int, whole: bool) -> None:
        self.num_rows = num_rows
        self.touched = None
        if not whole:
            self.touched, rows = rows.unique(return_inverse=True)
            num_rows = len(self.touched)
        self.pattern = Pattern.scattered(rows, columns, num_rows, num_columns)

    def add(self, total: Tensor | None, matrix: BlockSparse, x: Tensor) -> Tensor:
        sums = matrix(x)
        if self.touched is None:
            return sums
        if total is None:
            total = sums.new_zeros(len(sums), self.num_rows, sums.shape[2])
        return total.index_add_(1, self.touched, sums)


class Tile:
    """Node tables hold row `2 * node` for a receiver and `2 * node + 1` for a sender."""

    def __init__(
        self,
        senders: Tensor,
        receivers: Tensor,
        rotations: list[Tensor],
        scalars: Tensor,
        weights: Tensor | None,
        num_nodes: int,
        whole: bool,
    ) -> None:
        self.size = len(senders)
        self.scalars = scalars
        edges = torch.arange(self.size, device=senders.device)
        ends = torch.stack([2 * receivers, 2 * senders + 1], dim=1).view(-1)
        per_m = [
            torch.cat([rotation[order_span(m)] for rotation in rotations[m:]], dim=2).repeat(1, 1, 2)
            for m in range(len(rotations))
        ]
        into_frame = [blocks.view(len(blocks), 2 * self.size, -1) for blocks in per_m]
        weighted = rotations if weights is None else [rotation * weights[:, None] for rotation in rotations]

        from_ends = Pattern.regular(ends, 2, 2 * num_nodes)
        self.gather = [BlockSparse(blocks, from_ends) for blocks in into_frame]
        self.to_receivers = Scatter(receivers, edges, self.size, num_nodes, whole)
        self.aggregate = [BlockSparse(r.permute(2, 1, 0), self.to_receivers.pattern) for r in weighted]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, edges.repeat_interleave(2), self.size, 2 * num_nodes, whole)
            self.gather_back = [BlockSparse(b.permute(2, 1, 0), self.to_ends.pattern) for b in into_frame]
            self.aggregate_back = [BlockSparse(r, Pattern(receivers, edges, num_nodes)) for r in weighted]


class EdgeTiles(list[Tile]):
    def __init__(
        self,
        senders: Tensor,
        receivers: Tensor,
        directions: Tensor,
        scalars: Tensor,
        weights: Tensor | None,
        num_nodes: int,
        hidden: Irreps,
    ) -> None:
        limit = TILE_NUMBERS["cpu" if senders.is_cpu else "accelerator"]
        self.numbers = len(senders) * hidden.dim
        # A lone tile writes its sums directly, which is worth more than the cache up to twice the limit.
        count = 1 if self.numbers <= 2 * limit else min(-(-self.numbers // limit), len(senders))
        size = -(-len(senders) // count)
        for start in range(0, len(senders), size):
            span = slice(start, start + size)
            rotations = frame_rotations(directions[span], hidden.lmax)
            weight = None if weights is None else weights[span]
            self.append(Tile(senders[span], receivers[span], rotations, scalars[span], weight, num_nodes, count == 1))
