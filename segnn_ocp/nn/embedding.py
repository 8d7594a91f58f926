"""The first step of the network, as a class to derive one's own from."""

from e3nn.o3 import Irreps
from torch import nn

from .features import Features
from .geometry import Geometry
from .layers import LayerSpec


class NodeEmbedding(nn.Module):
    """The paper's embedding: two steerable layers from each node's input to the hidden space.

    Args:
        spec: the network's spaces and activations.
        irreps_in: of each node's input.

    >>> from segnn_ocp.nn import SEGNN
    >>> network = SEGNN("2x0e", "8x0e+4x1o", "0e", num_layers=1, embedding=NodeEmbedding)
    >>> network.embedding.mlp.irreps_out
    8x0e+4x1o
    """

    def __init__(self, spec: LayerSpec, irreps_in: Irreps) -> None:
        super().__init__()
        self.mlp = spec.mlp([irreps_in, spec.hidden, spec.hidden], spec.node_attr)

    def forward(self, x: Features, geometry: Geometry) -> Features:
        """`Features` of `irreps_in` to `Features` of `spec.hidden`, each with a row per node."""
        return self.mlp(x, geometry.node_attribute)
