"""Runs the embedding and the layers in one pass, where all of them take the vector path."""

from collections.abc import Callable, Iterable

from . import manual
from .features import Features
from .geometry import Geometry
from .layers import SEGNNLayer
from .mlp import SteerableMLP
from .vectors.messages import VectorMessages
from .vectors.nodes import NodePass
from .vectors.stack import LayerPass, StackPass


def run_stacked(
    embedding: SteerableMLP, layers: Iterable, plain: Callable[[Features], Features], x: Features, geometry: Geometry
) -> Features:
    """`plain(x)`, which applies `embedding` and then `layers`."""
    attribute = geometry.node_attribute.vector
    if not (attribute and embedding.fast and geometry.tiled_edges):
        return plain(x)
    passes, parameters = [], embedding.weights_and_biases()
    for layer in layers:
        messages = layer.messages
        if not (
            isinstance(layer, SEGNNLayer)
            and isinstance(messages.fast, VectorMessages)
            and (update := layer.update).fast
        ):
            return plain(x)
        passes.append(LayerPass(messages.fast.start(geometry.tiled_edges[1]), NodePass(update.fast, attribute)))
        parameters += messages.mlp.weights_and_biases() + update.weights_and_biases()
    stack = StackPass(NodePass(embedding.fast, attribute), passes)
    return manual.run(stack, plain, x, embedding.fast.order, parameters)
