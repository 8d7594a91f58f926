"""The vector part of an attribute, and the two contractions it takes part in."""

import torch
from torch import Tensor

from ..sparse import Bags


class AttributeVector:
    def __init__(self, values: Tensor) -> None:
        """`values` is `[rows, 4]`, a scalar and then the vector."""
        rows, device = len(values), values.device
        self.components = values.T[1:, :, None].contiguous()
        slots = torch.arange(3 * rows, device=device)
        self._dot = Bags(slots.view(3, rows).T.flatten(), slots[::3].contiguous(), values[:, 1:].flatten())

    def dot(self, vectors: Tensor) -> Tensor:
        """`[3 rows, channels]` to `[rows, channels]`."""
        return self._dot.flat(vectors) if vectors.shape[1] else vectors[: len(vectors) // 3]

    def times(self, scalars: Tensor) -> Tensor:
        """`[rows, channels]` to `[3 rows, channels]`."""
        return (self.components * scalars).flatten(0, 1)
