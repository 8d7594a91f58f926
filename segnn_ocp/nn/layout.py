"""The linear map from canonical weights to the matrices that a fast path multiplies by."""

from math import prod
from typing import NamedTuple

import torch
from torch import Tensor


def table(sources: Tensor, factor: Tensor | float) -> Tensor:
    """`[2, ..., rows, columns]`: where each entry of a matrix comes from, and its factor.

    Tables are cut, joined and padded as the matrices would be.
    """
    return torch.stack([sources.double(), torch.ones_like(sources, dtype=torch.float64) * factor])


class Layout(NamedTuple):
    sources: Tensor | None  # [terms * entries]; None if every weight stays in its place
    factors: Tensor  # [terms, entries]
    shapes: list[tuple[int, int]]
    sizes: list[int]

    @classmethod
    def of(cls, tables: list[Tensor], dtype: torch.dtype, device: torch.device) -> "Layout":
        """Tables of `[2, terms, rows, columns]`, where an entry is the sum of its terms."""
        places, factors = torch.cat([t.flatten(2) for t in tables], dim=2)
        sources = places.flatten().long()
        in_place = torch.equal(sources, torch.arange(len(sources), device=sources.device))
        shapes = [(t.shape[2], t.shape[3]) for t in tables]
        sizes = [prod(shape) for shape in shapes]
        return cls(None if in_place else sources.to(device), factors.to(device, dtype), shapes, sizes)

    def matrices(self, weight: Tensor) -> list[Tensor]:
        picked = weight if self.sources is None else weight.index_select(0, self.sources)
        if len(self.factors) == 1:
            return self.split((picked * self.factors).view(-1))
        return self.split((picked.view_as(self.factors) * self.factors).sum(0))

    def zeros(self) -> Tensor:
        return self.factors.new_zeros(self.factors.shape[1])

    def split(self, entries: Tensor) -> list[Tensor]:
        pieces = entries.split_with_sizes(self.sizes)
        return [piece.view(*shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def weight_gradient(self, entries: Tensor, size: int) -> Tensor:
        """From the gradients of the matrices, laid end to end."""
        terms = (entries * self.factors).view(-1)
        return terms if self.sources is None else terms.new_zeros(size).scatter_add_(0, self.sources, terms)
