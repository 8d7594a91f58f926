"""The steerable linear layer on scalars and vectors, forward and backward, outside autograd."""

from typing import NamedTuple

from torch import Tensor

from ..products import Products
from .attribute import AttributeVector
from .pair import Pair


class VectorLinear(NamedTuple):
    """A layer's matrices, with every constant factor in them; or their gradients."""

    to_scalars: Tensor  # from the scalars, then from the vectors
    scalars_to_vectors: Tensor  # zero rows may round its height up
    vectors_to_vectors: Tensor
    bias: Tensor  # [1, channels]

    def forward(self, x: Pair, attribute: AttributeVector, products: Products) -> Pair:
        mm, addmm, addmm_ = products
        joined = x.joined(attribute)
        sizes = mm(joined[:, : len(self.scalars_to_vectors)], self.scalars_to_vectors)
        vectors = addmm_(attribute.times(sizes), x.vectors, self.vectors_to_vectors)
        return Pair(addmm(self.bias, joined, self.to_scalars), vectors)

    def backward(self, grad: Pair, scalars: int, attribute: AttributeVector, products: Products) -> Pair:
        """On the transposed matrices: the gradient of an input with that many scalars, from the output's."""
        mm, _, addmm_ = products
        joined = mm(grad.scalars, self.to_scalars)
        addmm_(joined[:, : self.scalars_to_vectors.shape[1]], grad.along(attribute), self.scalars_to_vectors)
        # A padding channel takes a scalar's gradient here, which its zero weights then drop.
        vectors = attribute.times(joined[:, joined.shape[1] - self.vectors_to_vectors.shape[1] :])
        return Pair(joined[:, :scalars], addmm_(vectors, grad.vectors, self.vectors_to_vectors), joined)

    def accumulate(self, x: Pair, grad: Pair, attribute: AttributeVector, products: Products) -> None:
        """On the totals: adds the matrices' gradients."""
        addmm_, joined = products.addmm_, x.joined(attribute).t()
        self.bias.addmm_(attribute.ones, grad.scalars)
        addmm_(self.to_scalars, joined, grad.scalars)
        addmm_(self.scalars_to_vectors, joined[: len(self.scalars_to_vectors)], grad.along(attribute))
        addmm_(self.vectors_to_vectors, x.vectors.t(), grad.vectors)
