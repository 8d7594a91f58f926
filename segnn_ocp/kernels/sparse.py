"""Gather, contract and scatter as one block-sparse product.

`embedding_bag` is a weighted sum of table rows with a fused kernel on every device, and it needs
no atomic additions. That makes it a sparse-times-dense product with no intermediate tensors.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


@lru_cache(maxsize=32)
def steps(count: int, step: int, device: torch.device) -> Tensor:
    """The first `count` multiples of `step`, which many matrices share."""
    with torch.inference_mode(False):
        return torch.arange(count, device=device) * step


class Pattern(NamedTuple):
    """Where the blocks of a sparse matrix lie, listed row by row."""

    columns: Tensor  # [blocks]
    row_starts: Tensor  # [rows]
    num_columns: int
    order: Tensor | None = None  # sorts the caller's blocks by row

    @classmethod
    def regular(cls, columns: Tensor, per_row: int, num_columns: int) -> "Pattern":
        return cls(columns, steps(len(columns) // per_row, per_row, columns.device), num_columns)

    @classmethod
    def scattered(cls, rows: Tensor, per_column: int, num_rows: int) -> "Pattern":
        """The transpose of `regular(rows, per_column, num_rows)`."""
        sorted_rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(sorted_rows, steps(num_rows, 1, rows.device))
        return cls(
            order if per_column == 1 else order // per_column,
            starts,
            len(rows) // per_column,
            order,
        )


class Bags(NamedTuple):
    """A sparse matrix in compressed rows, of ones unless it has weights.

    Its products record no gradient.
    """

    indices: Tensor
    offsets: Tensor  # where each row starts, and the last one ends
    components: int
    weights: Tensor | None = None

    @classmethod
    def of(cls, indices: Tensor, row_starts: Tensor, components: int = 1) -> "Bags":
        """In the form that the kernel need not convert, and half the bytes of int64."""
        compact = indices.new_empty(indices.shape, dtype=torch.int32).copy_(indices).view(-1)
        return cls(compact, pad(row_starts.int().view(-1), (0, 1), value=len(compact)), components)

    def weighted(self, weights: Tensor) -> "Bags":
        return Bags(self.indices, self.offsets, self.components, weights.contiguous().view(-1))

    def flat(self, x: Tensor) -> Tensor:
        """`[inputs * columns, channels]` to `[components * rows, channels]`."""
        return torch._embedding_bag_forward_only(
            x, self.indices, self.offsets, False, 0, False, self.weights, True
        )[0]

    def __call__(self, x: Tensor) -> Tensor:
        """The same as `[components, rows, channels]`; `x` may have three axes too."""
        return self.flat(x if x.ndim == 2 else x.flatten(0, 1)).view(
            self.components, -1, x.shape[-1]
        )


def componentwise(pattern: Pattern, components: int) -> Bags:
    """`out[p, row] = sum of x[p, column of b]` over the row's blocks b."""
    indices = pattern.columns
    offsets = pattern.row_starts
    if components > 1:
        offsets = _copies(offsets, components, len(indices))
        indices = _copies(indices, components, pattern.num_columns)
    return Bags.of(indices, offsets, components)


def block_sparse(blocks: Tensor, pattern: Pattern) -> Bags:
    """`out[p, row] = sum of blocks[p, b, q] * x[q, column of b]` over q and the row's blocks b."""
    if pattern.order is not None:
        blocks = blocks.contiguous().index_select(1, pattern.order)
    return block_structure(pattern, blocks.shape[0], blocks.shape[2]).weighted(blocks)


def block_structure(pattern: Pattern, outputs: int, inputs: int) -> Bags:
    """The same with blocks of ones."""
    indices = pattern.columns
    offsets = pattern.row_starts
    if inputs > 1:
        indices = _copies(indices, inputs, pattern.num_columns).T
        offsets = offsets * inputs
    return Bags.of(
        indices.expand(outputs, *indices.shape), _copies(offsets, outputs, indices.numel()), outputs
    )


def _copies(indices: Tensor, count: int, step: int) -> Tensor:
    """`[count, len(indices)]`, each row `step` above the last."""
    return indices + steps(count, step, indices.device).view(-1, 1)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Bags, transpose: Bags) -> Tensor:
        ctx.matrices = (transpose, matrix)
        return matrix(x).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return differentiable_product(grad.contiguous(), *ctx.matrices), None, None


def differentiable_product(x: Tensor, matrix: Bags, transpose: Bags) -> Tensor:
    """`matrix(x)`, with derivatives of every order with respect to `x`."""
    return _Product.apply(x, matrix, transpose) if torch.is_grad_enabled() else matrix(x)
