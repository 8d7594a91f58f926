"""The steerable linear layer on scalars and vectors, forward and backward, outside autograd."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..products import add_product, product
from .attribute import AttributeVector


class Pair:
    """`scalars` is `[rows, channels]` and `vectors` `[3 rows, channels]`. Either may have no channels."""

    __slots__ = ("_along", "scalars", "vectors")

    def __init__(self, scalars: Tensor, vectors: Tensor) -> None:
        self.scalars, self.vectors = scalars, vectors
        self._along: Tensor | None = None

    def along(self, attribute: AttributeVector) -> Tensor:
        """The vectors' dot products with their rows' attribute, which the backward pass needs again."""
        if self._along is None:
            self._along = attribute.dot(self.vectors)
        return self._along


class VectorLinear(NamedTuple):
    """A layer's matrices, with every constant factor in them; or their gradients."""

    scalars_to_scalars: Tensor
    vectors_to_scalars: Tensor
    scalars_to_vectors: Tensor
    vectors_to_vectors: Tensor
    bias: Tensor  # [1, channels]

    def forward(self, x: Pair, attribute: AttributeVector, dtype: torch.dtype | None) -> Pair:
        scalars = product(x.scalars, self.scalars_to_scalars, dtype, bias=self.bias)
        add_product(scalars, x.along(attribute), self.vectors_to_scalars, dtype)
        vectors = attribute.times(product(x.scalars, self.scalars_to_vectors, dtype))
        add_product(vectors, x.vectors, self.vectors_to_vectors, dtype)
        return Pair(scalars, vectors)

    def backward(
        self, x: Pair, grad: Pair, totals: "VectorLinear", attribute: AttributeVector, dtype: torch.dtype | None
    ) -> Pair:
        """The gradient of `x`. Those of the matrices are added to `totals`."""
        along = grad.along(attribute)
        scalars = product(grad.scalars, self.scalars_to_scalars.T, dtype)
        totals.bias.add_(grad.scalars.sum(0))
        add_product(totals.scalars_to_scalars, x.scalars.T, grad.scalars, dtype)
        add_product(totals.scalars_to_vectors, x.scalars.T, along, dtype)
        add_product(scalars, along, self.scalars_to_vectors.T, dtype)
        add_product(totals.vectors_to_scalars, x.along(attribute).T, grad.scalars, dtype)
        add_product(totals.vectors_to_vectors, x.vectors.T, grad.vectors, dtype)
        vectors = attribute.times(product(grad.scalars, self.vectors_to_scalars.T, dtype))
        add_product(vectors, grad.vectors, self.vectors_to_vectors.T, dtype)
        return Pair(scalars, vectors)
