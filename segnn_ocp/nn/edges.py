"""Edges with all that their messages depend on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .attribute import Attribute


class EdgeList(NamedTuple):
    senders: Tensor
    receivers: Tensor
    attribute: Attribute
    scalars: Tensor
    weights: Tensor | None

    def subset(self, edges: Tensor | slice) -> "EdgeList":
        attribute = Attribute(self.attribute.values[edges], self.attribute.irreps)
        weights = None if self.weights is None else self.weights[edges]
        return EdgeList(self.senders[edges], self.receivers[edges], attribute, self.scalars[edges], weights)

    def ends(self) -> Tensor:
        """Each edge's two rows in a table that has row `2 * node` for a receiver and the next for a sender."""
        return torch.stack([2 * self.receivers, 2 * self.senders + 1], dim=1).view(-1)

    def scalars_and_one(self) -> Tensor:
        """With a last column for the bias."""
        return pad(self.scalars, (0, 1), value=1.0)


def directions(vectors: Tensor) -> Tensor:
    """`[n, 3]` to `[3, n]`, along which kernels run far faster. A zero vector stays zero."""
    components = vectors.T.contiguous()
    squares = (components * components).sum(0)
    return components * squares.masked_fill_(squares.logical_not(), 1.0).rsqrt()
