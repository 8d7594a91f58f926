"""A whole SEGNN layer as one pass, which spares a small batch the steps between messages and update."""

import torch

from ..manual import Blocks
from .messages import MessagePass
from .nodes import NodePass
from .pair import Pair, PairPass

_PER_MLP = 4  # parameters: the weight and bias of two layers


class LayerPass(PairPass):
    """Its parameters are those of the messages, then those of the update."""

    def __init__(self, messages: MessagePass, update: NodePass) -> None:
        self.messages, self.update = messages, update
        self.kept: Pair | None = None

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        joined = self._joined(x, parameters, keep)
        self.kept = joined if keep else None
        update = self.update.apply(joined, parameters[_PER_MLP:], keep)
        return Pair(update.scalars.add_(x.scalars), update.vectors.add_(x.vectors))

    def pull_back(self, x: Pair, parameters: Blocks, grad: Pair, to_input: bool) -> tuple[Pair, Blocks]:
        joined, self.kept = self.kept or self._joined(x, parameters, keep=False), None
        grad_joined, of_update = self.update.pull_back(joined, parameters[_PER_MLP:], grad, to_input=True)
        assert grad_joined is not None
        (f_scalars, m_scalars), (f_vectors, m_vectors) = (
            grad_joined.scalars.chunk(2, 1),
            grad_joined.vectors.chunk(2, 1),
        )
        total, of_messages = self.messages.pull_back(x, parameters[:_PER_MLP], Pair(m_scalars, m_vectors), to_input)
        total.scalars.add_(f_scalars).add_(grad.scalars)
        total.vectors.add_(f_vectors).add_(grad.vectors)
        return total, [*of_messages, *of_update]

    def _joined(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        m = self.messages.apply(x, parameters[:_PER_MLP], keep)
        return Pair(torch.cat([x.scalars, m.scalars], 1), torch.cat([x.vectors, m.vectors], 1))
