"""Edges cut into tiles, and how much of a tile's work is kept for the backward pass."""

from collections.abc import Callable
from functools import cache
from operator import is_
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..nn.attribute import Attribute
from ..nn.geometry import Geometry
from ..nn.linear import full_precision
from .sparse import Pattern

# Numbers in one tile's messages. A CPU wants them in its cache; a GPU wants few, large kernels.
TILE_NUMBERS = {"cpu": 3 * 2**19, "accelerator": 2**26}

# By the count of numbers in a layer's messages: up to the first limit the backward pass is handed
# all activations, up to the second only the costly last stage, and above that nothing.
KEEP_ALL = 2**21
KEEP_LAST = 2**25

Tile = TypeVar("Tile")


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system once there is twice as much as the largest block
    it has freed.

    Each tile would fault its pages in anew, at a tenth of its time. One untouched block lifts the
    limit for good.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")  # blocks above 32 MiB do not count


class Tiles(list[Tile], Generic[Tile]):
    """`make(span, whole)` prepares the edges in `span`; `whole` says that there are no others."""

    def __init__(self, make: Callable[[slice, bool], Tile], receivers: Tensor, width: int) -> None:
        edges = len(receivers)
        limit = TILE_NUMBERS["cpu" if receivers.is_cpu else "accelerator"]
        _keep_freed_memory()
        numbers = edges * width
        self.keeps_all = numbers <= KEEP_ALL
        self.keeps_last = numbers <= KEEP_LAST
        # A lone tile writes its sums directly, which is worth more than the cache up to twice the
        # limit.
        count = 1 if numbers <= 2 * limit else min(-(-numbers // limit), edges)
        size = -(-edges // count)
        super().__init__(
            make(slice(start, start + size), count == 1) for start in range(0, edges, size)
        )


class EdgeSplit(NamedTuple):
    tiles: Tiles | None
    tiled: Geometry
    rest: Geometry | None = None  # the edges that are left to `nn`


def tiles_of(plan: Any, geometry: Geometry) -> EdgeSplit:
    """Made once for all layers that tile alike."""
    shared = geometry.edge_attribute.shared
    key = (plan.tiling, torch.is_grad_enabled())
    sources = geometry.senders, geometry.receivers, geometry.edge_scalars, geometry.edge_weights
    if key not in shared or not all(map(is_, sources, shared[key][0])):
        # Without a copy of the attribute, the cache would hold itself and wait for the garbage
        # collector.
        a_ij = geometry.edge_attribute
        detached = geometry._replace(
            edge_attribute=Attribute(a_ij.values, a_ij.constant, a_ij.directions)
        )
        with full_precision(a_ij.values):
            shared[key] = sources, plan.split(detached, len(geometry.batch))
    return shared[key][1]


class Scatter:
    """Sums blocks into the rows of a larger tensor, at a cost that depends on the tile alone."""

    def __init__(self, rows: Tensor, per_column: int, num_rows: int, whole: bool) -> None:
        """Each column has `per_column` blocks in a run, and `rows` says where they go."""
        self.num_rows = num_rows
        self.touched = None
        if not whole and rows.is_cpu:  # a GPU would be waited for
            self.touched, rows = rows.unique(return_inverse=True)
            num_rows = len(self.touched)
        self.pattern = Pattern.scattered(rows, per_column, num_rows)

    def add(self, total: Tensor | None, sums: Tensor) -> Tensor:
        """`sums` is a product with a matrix of this pattern.

        Its components may be an axis or stacked rows.
        """
        if self.touched is None:
            return sums if total is None else total.add_(sums)
        rows = len(self.touched)
        channels = sums.shape[-1]
        if total is None:
            total = sums.new_zeros(
                *sums.shape[:-2], sums.shape[-2] // rows * self.num_rows, channels
            )
        total.view(-1, self.num_rows, channels).index_add_(
            1, self.touched, sums.view(-1, rows, channels)
        )
        return total
