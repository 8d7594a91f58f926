"""The steerable linear layer on scalars and vectors, forward and backward, outside autograd."""

from typing import NamedTuple

from torch import Tensor

from ..products import WIDE, Products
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
        (first, to_scalars), *others = self._terms(x, attribute)
        scalars = addmm(self.bias, first, to_scalars)
        rows = min(first.shape[1], len(self.scalars_to_vectors))
        for along, to_scalars in others:
            addmm_(scalars, along, to_scalars)
        sizes = mm(first[:, :rows], self.scalars_to_vectors[:rows])
        return Pair(scalars, addmm_(attribute.times(sizes), x.vectors, self.vectors_to_vectors))

    def _terms(self, x: Pair, attribute: AttributeVector) -> list[tuple[Tensor, Tensor]]:
        """The inputs of `to_scalars`, each with its rows.

        Joining them takes a copy, which only a wide layer repays.
        """
        if x.room is not None or not x.vectors.shape[1] or self.to_scalars.shape[1] >= WIDE:
            return [(x.joined(attribute), self.to_scalars)]
        of_scalars, of_vectors = self.to_scalars.split_with_sizes(
            [x.scalars.shape[1], x.vectors.shape[1]]
        )
        return [(x.scalars, of_scalars), (x.along(attribute), of_vectors)]

    def backward(
        self, grad: Pair, scalars: int, attribute: AttributeVector, products: Products
    ) -> Pair:
        """On the transposed matrices: the gradient of an input with that many scalars, from the
        output's.
        """
        mm, _, addmm_ = products
        joined = mm(grad.scalars, self.to_scalars)
        addmm_(
            joined[:, : self.scalars_to_vectors.shape[1]],
            grad.along(attribute),
            self.scalars_to_vectors,
        )
        # A padding channel takes a scalar's gradient here, which its zero weights then drop.
        vectors = attribute.times(joined[:, joined.shape[1] - self.vectors_to_vectors.shape[1] :])
        return Pair(
            joined[:, :scalars], addmm_(vectors, grad.vectors, self.vectors_to_vectors), joined
        )

    def accumulate(
        self, x: Pair, grad: Pair, attribute: AttributeVector, products: Products
    ) -> None:
        """On the totals: adds the matrices' gradients."""
        addmm_ = products.addmm_
        terms = self._terms(x, attribute)
        self.bias.addmm_(attribute.ones, grad.scalars)
        for inputs, total in terms:
            addmm_(total, inputs.t(), grad.scalars)
        first = terms[0][0].t()[: len(self.scalars_to_vectors)]
        addmm_(self.scalars_to_vectors[: len(first)], first, grad.along(attribute))
        addmm_(self.vectors_to_vectors, x.vectors.t(), grad.vectors)
