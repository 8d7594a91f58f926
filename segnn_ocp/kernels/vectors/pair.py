"""Scalars and vectors as two matrices, and passes that work on them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..manual import Blocks
from .attribute import AttributeVector


class Pair:
    """`scalars` is `[rows, channels]` and `vectors` `[3 rows, channels]`.

    Either may have no channels.
    """

    __slots__ = ("_along", "_joined", "room", "scalars", "vectors")

    def __init__(self, scalars: Tensor, vectors: Tensor, room: Tensor | None = None) -> None:
        """`room` is a wider matrix that starts with `scalars`, and has a free column for each
        vector channel.
        """
        self.scalars = scalars
        self.vectors = vectors
        self.room = room
        self._along: Tensor | None = None
        self._joined: Tensor | None = None

    def joined(self, attribute: AttributeVector) -> Tensor:
        """The scalars and then `along`, so that one wide product takes both."""
        if self._joined is None:
            along = self.along(attribute)
            count = self.scalars.shape[1]
            if self.room is None:
                self._joined = (
                    torch.cat([self.scalars, along], 1) if along.shape[1] else self.scalars
                )
            else:
                self.room[:, count:] = along[:, count + along.shape[1] - self.room.shape[1] :]
                self._joined = self.room
        return self._joined

    def along(self, attribute: AttributeVector) -> Tensor:
        """The vectors' dot products with the attribute of their rows, computed once."""
        if self._along is None:
            self._along = attribute.dot(self.vectors)
        return self._along


class PairPass:
    """A `manual.Pass` whose work is done on pairs."""

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        raise NotImplementedError

    def pull_back(
        self, x: Pair, parameters: Blocks, grad: Pair, to_input: bool
    ) -> tuple[Pair | None, Blocks]:
        """The gradient of `x`, which may be left out unless `to_input`, and those of the
        parameters.
        """
        raise NotImplementedError

    def forward(self, features: Blocks, parameters: Blocks, keep: bool) -> Blocks:
        return _blocks(self.apply(_pair(features), parameters, keep))

    def backward(
        self, features: Blocks, parameters: Blocks, grads: Blocks
    ) -> Sequence[Tensor | None]:
        to_input = any(block.requires_grad for block in features)
        grad, grad_parameters = self.pull_back(_pair(features), parameters, _pair(grads), to_input)
        return [*(_blocks(grad) if grad else [None] * len(features)), *grad_parameters]


def _pair(blocks: Blocks) -> Pair:
    first = blocks[0]
    last = blocks[-1]
    components, rows, _ = first.shape
    scalars = first[0] if components == 1 else first.new_empty(rows, 0)
    return Pair(scalars, last.flatten(0, 1) if last.shape[0] == 3 else last.new_empty(3 * rows, 0))


def _blocks(x: Pair) -> list[Tensor]:
    rows = x.scalars.shape[0]
    return [part.view(-1, rows, part.shape[1]) for part in (x.scalars, x.vectors) if part.shape[1]]
