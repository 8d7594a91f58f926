"""Gather, contract and scatter as one block-sparse product.

`embedding_bag` is a weighted sum of table rows with a fused kernel on every device, and it needs
no atomic additions. That makes it a sparse-times-dense product with no intermediate tensors.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Pattern(NamedTuple):
    """Where the blocks of a sparse matrix lie, listed row by row."""

    columns: Tensor  # [blocks]
    row_starts: Tensor  # [rows]
    num_columns: int
    order: Tensor | None = None  # sorts the caller's blocks by row

    @classmethod
    def regular(cls, columns: Tensor, per_row: int, num_columns: int) -> "Pattern":
        starts = torch.arange(0, len(columns), per_row, device=columns.device)
        return cls(columns, starts, num_columns)

    @classmethod
    def scattered(cls, rows: Tensor, columns: Tensor, num_rows: int, num_columns: int) -> "Pattern":
        sorted_rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(sorted_rows, torch.arange(num_rows, device=rows.device))
        return cls(columns[order], starts, num_columns, order)


class BlockSparse:
    """`out[p, row] = sum of blocks[p, b, q] * x[q, column of b]` over q and the row's blocks b."""

    def __init__(self, blocks: Tensor, pattern: Pattern) -> None:
        outputs, count, inputs = blocks.shape
        if pattern.order is not None:
            blocks = blocks.contiguous().index_select(1, pattern.order)
        steps = torch.arange(max(inputs, outputs), device=blocks.device)
        indices = (pattern.columns[:, None] + steps[:inputs] * pattern.num_columns).int()
        self.weights = blocks.reshape(-1).contiguous()
        self.indices = indices.view(-1).repeat(outputs)
        self.offsets = ((steps[:outputs, None] * count + pattern.row_starts) * inputs).int().view(-1)
        self.rows = (outputs, len(pattern.row_starts))

    def __call__(self, x: Tensor) -> Tensor:
        """`[inputs, columns, channels]` to `[outputs, rows, channels]`; records no gradient."""
        table = x.detach().flatten(0, 1)
        sums = torch.embedding_bag(table, self.indices, self.offsets, False, 0, False, self.weights)
        return sums[0].view(*self.rows, x.shape[2])


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: BlockSparse, transpose: BlockSparse) -> Tensor:
        ctx.matrices = (transpose, matrix)
        return matrix(x).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return differentiable_product(grad.contiguous(), *ctx.matrices), None, None


def differentiable_product(x: Tensor, matrix: BlockSparse, transpose: BlockSparse) -> Tensor:
    """`matrix(x)`, with derivatives of every order with respect to `x`."""
    return _Product.apply(x, matrix, transpose) if torch.is_grad_enabled() else matrix(x)
