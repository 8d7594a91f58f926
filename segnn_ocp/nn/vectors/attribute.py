"""The vector part of an attribute, and the two contractions it takes part in."""

from functools import lru_cache

import torch
from torch import Tensor

from ..sparse import Bags, steps


@lru_cache(maxsize=4)
def _slots(rows: int, device: torch.device) -> Tensor:
    """Where each row's three components lie."""
    with torch.inference_mode(False):
        return torch.arange(3 * rows, device=device).view(3, rows).T.flatten()


class AttributeVector:
    def __init__(self, values: Tensor) -> None:
        """`values` is `[rows, 4]`, a scalar and then the vector."""
        rows, vector = len(values), values[:, 1:]
        self.components = vector.T.contiguous().view(3, rows, 1)
        self.ones = values.new_ones(1, rows)  # a product with them is the quickest sum over rows
        self._dot = Bags(_slots(rows, values.device), steps(rows, 3, values.device), vector.contiguous().view(-1))

    def dot(self, vectors: Tensor) -> Tensor:
        """`[3 rows, channels]` to `[rows, channels]`."""
        return self._dot.flat(vectors) if vectors.shape[1] else vectors[: len(vectors) // 3]

    def times(self, scalars: Tensor) -> Tensor:
        """`[rows, channels]` to `[3 rows, channels]`."""
        return (self.components * scalars).flatten(0, 1)
