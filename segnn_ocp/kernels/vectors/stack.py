"""The embedding and all SEGNN layers with their norms as one pass, which spares autograd's work
between them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..manual import Blocks
from .messages import MessagePass
from .nodes import NodePass
from .norm import NormPass
from .pair import Pair, PairPass

_PER_MLP = 4  # the weights and biases of two layers


class LayerPass:
    """The steps of `SEGNNLayer.forward`.

    Its parameters are the messages', the update's and any norm's.
    """

    def __init__(self, messages: MessagePass, update: NodePass, norm: NormPass | None) -> None:
        self.messages = messages
        self.update = update
        self.norm = norm
        self.num_parameters = 2 * _PER_MLP + (2 if norm else 0)
        self.kept: Pair | None = None

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        m = self.messages.apply(x, parameters[:_PER_MLP], keep)
        joined = Pair(torch.cat([x.scalars, m.scalars], 1), torch.cat([x.vectors, m.vectors], 1))
        self.kept = joined if keep else None
        update = self.update.apply(joined, parameters[_PER_MLP : 2 * _PER_MLP], keep)
        out = Pair(update.scalars.add_(x.scalars), update.vectors.add_(x.vectors))
        return self.norm.apply(out, parameters[2 * _PER_MLP :], keep) if self.norm else out

    def pull_back(self, x: Pair, parameters: Blocks, grad: Pair) -> tuple[Pair, Blocks]:
        joined = self.kept
        self.kept = None
        assert joined is not None
        grad, of_norm = self.norm.pull_back(grad) if self.norm else (grad, [])
        both, of_update = self.update.pull_back(
            joined, parameters[_PER_MLP : 2 * _PER_MLP], grad, to_input=True
        )
        assert both is not None
        f_scalars, m_scalars = both.scalars.chunk(2, 1)
        f_vectors, m_vectors = both.vectors.chunk(2, 1)
        total = Pair(grad.scalars + f_scalars, grad.vectors + f_vectors)
        of_messages = self.messages.add_back(
            x, parameters[:_PER_MLP], Pair(m_scalars, m_vectors), total
        )
        return total, [*of_messages, *of_update, *of_norm]


class StackPass(PairPass):
    """Its parameters are those of the embedding, then those of each layer."""

    def __init__(self, embedding: NodePass, layers: Sequence[LayerPass]) -> None:
        self.embedding = embedding
        self.layers = layers
        self.kept: list[Pair] = []  # each layer's input

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        of_embedding, *of_layers = self._split(parameters)
        x = self.embedding.apply(x, of_embedding, keep)
        for layer, own in zip(self.layers, of_layers, strict=True):
            if keep:
                self.kept.append(x)
            x = layer.apply(x, own, keep)
        return x

    def pull_back(
        self, x: Pair, parameters: Blocks, grad: Pair, to_input: bool
    ) -> tuple[Pair | None, Blocks]:
        if not self.kept:
            self.apply(x, parameters, keep=True)
        inputs = self.kept
        self.kept = []
        of_embedding, *of_layers = self._split(parameters)
        found: list[Tensor] = []
        for layer in reversed(self.layers):
            grad, found[:0] = layer.pull_back(inputs.pop(), of_layers.pop(), grad)
        grad_x, found[:0] = self.embedding.pull_back(x, of_embedding, grad, to_input)
        return grad_x, found

    def _split(self, parameters: Blocks) -> list[Blocks]:
        step = self.layers[0].num_parameters
        first = len(parameters) - step * len(self.layers)
        return [
            parameters[:first],
            *(parameters[start : start + step] for start in range(first, len(parameters), step)),
        ]
