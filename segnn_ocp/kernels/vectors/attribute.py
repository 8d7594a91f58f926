"""The vector part of an attribute, and the two contractions it takes part in."""

from functools import lru_cache

import torch
from torch import Tensor

from ...nn.attribute import Attribute
from ..sparse import Bags, steps


@lru_cache(maxsize=4)
def _sums(rows: int, dtype: torch.dtype, device: torch.device) -> tuple[Bags, Tensor]:
    """The matrices that sum over a row's three components, and over the rows."""
    with torch.inference_mode(False):
        slots = torch.arange(3 * rows, device=device).view(3, rows).T
        return Bags.of(slots, steps(rows, 3, device)), torch.ones(
            1, rows, dtype=dtype, device=device
        )


class AttributeVector:
    def __init__(self, values: Tensor) -> None:
        """`values` is `[rows, 4]`, a scalar and then the vector."""
        vector = values.T[1:].contiguous()
        over_components, self.ones = _sums(len(values), values.dtype, values.device)
        self.components = vector.unsqueeze(2)
        self._dot = over_components.weighted(vector.T)

    def dot(self, vectors: Tensor) -> Tensor:
        """`[3 rows, channels]` to `[rows, channels]`."""
        return self._dot.flat(vectors) if vectors.shape[1] else vectors[: len(vectors) // 3]

    def times(self, scalars: Tensor) -> Tensor:
        """`[rows, channels]` to `[3 rows, channels]`."""
        return (self.components * scalars).flatten(0, 1)


def vector_of(attribute: Attribute) -> AttributeVector:
    if AttributeVector not in attribute.shared:
        attribute.shared[AttributeVector] = AttributeVector(attribute.values.detach())
    return attribute.shared[AttributeVector]
