"""The steerable linear layer on scalars and vectors, forward and backward, outside autograd."""

from typing import NamedTuple

from torch import Tensor

from ..products import Products
from .attribute import AttributeVector
from .pair import Pair


class VectorLinear(NamedTuple):
    """A layer's matrices, with every constant factor in them; or their gradients."""

    scalars_to_scalars: Tensor
    vectors_to_scalars: Tensor
    scalars_to_vectors: Tensor
    vectors_to_vectors: Tensor
    bias: Tensor  # [1, channels]

    def forward(self, x: Pair, attribute: AttributeVector, products: Products) -> Pair:
        mm, addmm, addmm_ = products
        along = x.along(attribute)
        scalars = addmm_(addmm(self.bias, x.scalars, self.scalars_to_scalars), along, self.vectors_to_scalars)
        vectors = addmm_(attribute.times(mm(x.scalars, self.scalars_to_vectors)), x.vectors, self.vectors_to_vectors)
        return Pair(scalars, vectors)

    def backward(self, grad: Pair, attribute: AttributeVector, products: Products) -> Pair:
        """On the transposed matrices: the input's gradient from the output's."""
        mm, _, addmm_ = products
        scalars = addmm_(mm(grad.scalars, self.scalars_to_scalars), grad.along(attribute), self.scalars_to_vectors)
        vectors = attribute.times(mm(grad.scalars, self.vectors_to_scalars))
        return Pair(scalars, addmm_(vectors, grad.vectors, self.vectors_to_vectors))

    def accumulate(self, x: Pair, grad: Pair, attribute: AttributeVector, products: Products) -> None:
        """On the totals: adds the matrices' gradients."""
        addmm_, x_scalars = products.addmm_, x.scalars.t()
        self.bias.addmm_(attribute.ones, grad.scalars)
        addmm_(self.vectors_to_scalars, x.along(attribute).t(), grad.scalars)
        addmm_(self.scalars_to_scalars, x_scalars, grad.scalars)
        addmm_(self.scalars_to_vectors, x_scalars, grad.along(attribute))
        addmm_(self.vectors_to_vectors, x.vectors.t(), grad.vectors)
