"""The whole network: embedding, message passing, read-out."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .features import SCALAR, Features, from_flat, merged, runs_of, to_flat
from .gate import Activation
from .geometry import (
    Geometry,
    NodeAttribute,
    Normalization,
    harmonic_scale,
    harmonics,
    mean_over_edges,
)
from .graph import Graph
from .layers import ConvolutionLayer, LayerSpec, SEGNNLayer
from .mlp import SteerableMLP
from .norm import SteerableBatchNorm, SteerableInstanceNorm
from .readout import PooledReadout, Pooling
from .seam import offer

LayerKind = Literal["segnn", "se_linear", "se_nonlinear"]
NormKind = Literal["instance", "batch"]
_NORMS = {"instance": SteerableInstanceNorm, "batch": SteerableBatchNorm}
_LAYERS: dict[str, Callable[[LayerSpec], nn.Module]] = {
    "segnn": SEGNNLayer,
    "se_linear": partial(ConvolutionLayer, message_layers=1),
    "se_nonlinear": partial(ConvolutionLayer, message_layers=2),
}


class NodeFeatures(NamedTuple):
    """The last layer's output. A `SteerableMLP` takes both fields as its arguments."""

    values: Tensor  # [nodes, irreps_hidden.dim]
    attribute: Attribute


class SEGNN(nn.Module):
    """A steerable E(3) equivariant graph network.

    Args:
        irreps_in, irreps_hidden, irreps_out: of each node's input, features and output. The
            features need scalars. With an empty `irreps_out` there is no read-out.
        irreps_edge_attr: the edge vectors' harmonics, or any irreps for `Graph.edge_attributes`.
        irreps_node_attr: by default the edges'; others need `Graph.node_attributes`.
        num_edge_scalars: the width of `Graph.edge_scalars`.
        layer: one of the paper's three by name, or anything that makes a layer from a `LayerSpec`.
        embedding: anything that makes one from a `LayerSpec` and `irreps_in`, as `NodeEmbedding`
            does.
        readout: likewise, as `NodeReadout` does, or with a pooling as `PooledReadout` does.
        norm: applied after each layer.
        pooling, readout_width: with a pooling the output has a row per graph, and otherwise a row
            per node.
        gate_activation, scalar_activation: as in `Gate`.
        node_attribute: the `mean` of the edges' attributes, or a `smooth` function of the edges'
            weights.
        soft_edges: scale each message by a learned estimate, as EGNN does.
        dot_products: how many dot products between its vectors each node's update also gets.
        kernels: let `segnn_ocp.kernels` stand in for unchanged parts. The results are the same.
        edge_frames: whether the kernels may compute the messages.
        compile: has no effect. The whole network may be given to `torch.compile`.

    >>> positions = torch.randn(3, 3)
    >>> j, i = torch.tensor([1, 2, 0]), torch.tensor([0, 0, 1])
    >>> network = SEGNN("2x0e", "8x0e+4x1o", "1o", num_layers=2)
    >>> network(torch.randn(3, 2), Graph(j, i, positions[j] - positions[i])).shape
    torch.Size([3, 3])
    """

    def __init__(
        self,
        irreps_in: Irreps | str,
        irreps_hidden: Irreps | str,
        irreps_out: Irreps | str,
        *,
        num_layers: int,
        irreps_edge_attr: Irreps | str = "0e+1o",
        irreps_node_attr: Irreps | str | None = None,
        num_edge_scalars: int = 0,
        layer: LayerKind | Callable[[LayerSpec], nn.Module] = "segnn",
        embedding: Callable[[LayerSpec, Irreps], nn.Module] | None = None,
        readout: Callable[..., nn.Module] | None = None,
        norm: NormKind | None = None,
        pooling: Pooling | None = None,
        readout_width: int | None = None,
        embedding_layers: int = 2,
        gate_activation: Activation = "sigmoid",
        scalar_activation: Activation = "silu",
        harmonic_normalization: Normalization = "component",
        node_attribute: NodeAttribute = "mean",
        soft_edges: bool = False,
        dot_products: int = 0,
        kernels: bool = True,
        edge_frames: bool = True,
        compile: bool = False,
    ) -> None:
        super().__init__()
        _check_choice("layer", "segnn" if callable(layer) else layer, get_args(LayerKind))
        _check_choice("norm", norm, (None, *get_args(NormKind)))
        _check_choice("pooling", pooling, (None, *get_args(Pooling)))
        _check_choice("harmonic_normalization", harmonic_normalization, get_args(Normalization))
        _check_choice("node_attribute", node_attribute, get_args(NodeAttribute))
        if min(num_layers, num_edge_scalars, dot_products) < 0 or embedding_layers < 1:
            raise ValueError(
                "num_layers, num_edge_scalars and dot_products must be 0 or more, "
                "embedding_layers 1 or more"
            )
        if compile:
            warnings.warn("compile has no effect, since nothing is compiled.", stacklevel=2)
        self.irreps_in = Irreps(irreps_in)
        self.irreps_out = Irreps(irreps_out)
        self.irreps_hidden = hidden = merged(irreps_hidden)
        if SCALAR not in hidden:
            raise ValueError(f"irreps_hidden needs scalars (0e), got {hidden}")
        self.irreps_edge_attr = edge_attr = Irreps(irreps_edge_attr)
        self.irreps_node_attr = node_attr = Irreps(irreps_node_attr or irreps_edge_attr)
        self.num_edge_scalars = num_edge_scalars
        self.node_attribute = node_attribute
        self.harmonic_normalization = harmonic_normalization
        self._runs_in = runs_of(irreps_in)
        self._runs = runs_of(hidden)
        self._runs_out = runs_of(irreps_out)
        self._lmax = (
            edge_attr.lmax if edge_attr == Irreps.spherical_harmonics(edge_attr.lmax) else None
        )
        self._same_attributes = node_attr == edge_attr
        self._scalar_first = edge_attr[0].ir == Irrep(SCALAR)

        spec = LayerSpec(
            hidden,
            edge_attr,
            node_attr,
            num_edge_scalars,
            gate_activation,
            scalar_activation,
            soft_edges,
            dot_products,
        )
        self.embedding: Any
        if embedding is None:
            self.embedding = spec.mlp([self.irreps_in, *[hidden] * embedding_layers], node_attr)
        else:
            self.embedding = embedding(spec, self.irreps_in)
        make_layer = layer if callable(layer) else _LAYERS[layer]
        self.layers = nn.ModuleList(make_layer(spec) for _ in range(num_layers))
        self.norms = nn.ModuleList([_NORMS[norm](hidden) for _ in self.layers] if norm else [])
        self.pools = pooling is not None
        self.readout: nn.Module | None
        if not self.irreps_out:
            self.readout = None
        elif pooling:
            width = readout_width or hidden.num_irreps
            self.readout = (readout or PooledReadout)(spec, self.irreps_out, width, pooling)
        elif readout is None:
            self.readout = spec.mlp([hidden, hidden, self.irreps_out], node_attr)
        else:
            self.readout = readout(spec, self.irreps_out)
        if kernels:
            offer(self, edge_frames)

    def forward(self, x: Tensor, graph: Graph, return_features: bool = False) -> Any:
        """`[nodes, irreps_in.dim]` to `[nodes or graphs, irreps_out.dim]`, and if asked the
        `NodeFeatures` too.
        """
        f, geometry = self.encode(x, graph)
        out = self.read_out(f, geometry)
        return (
            (out, NodeFeatures(to_flat(f, self._runs), geometry.node_attribute))
            if return_features
            else out
        )

    def encode(self, x: Tensor, graph: Graph) -> tuple[Features, Geometry]:
        geometry = self.geometry(x, graph)
        return self.propagate(from_flat(x, self._runs_in), geometry), geometry

    def propagate(self, f: Features, geometry: Geometry) -> Features:
        f = _call(self.embedding, f, geometry)
        for depth, layer in enumerate(self.layers):
            f = layer(f, geometry)
            if len(self.norms):
                f = self.norms[depth](f, geometry.batch, geometry.graph_sizes)
        return f

    def read_out(self, f: Features, geometry: Geometry) -> Tensor:
        if self.readout is None:
            return f[SCALAR][0, :, :0]
        return to_flat(_call(self.readout, f, geometry), self._runs_out)

    def geometry(self, x: Tensor, graph: Graph) -> Geometry:
        nodes = x.shape[0]
        edges = graph.senders.shape[0]
        scalars = (
            graph.edge_vectors.new_zeros(edges, 0)
            if graph.edge_scalars is None
            else graph.edge_scalars
        )
        if scalars.shape != (edges, self.num_edge_scalars):
            raise ValueError(
                f"expected edge_scalars [{edges}, {self.num_edge_scalars}], got "
                f"{list(scalars.shape)}"
            )
        if graph.edge_attributes is None:
            scale = harmonic_scale(self.harmonic_normalization)
            a_ij = Attribute(
                self._harmonics(graph.edge_vectors, "edge_vectors"), scale, graph.edge_vectors
            )
        else:
            a_ij = Attribute(graph.edge_attributes)
        a_i = self._node_attribute(graph, a_ij, nodes)
        batch = graph.receivers.new_zeros(nodes) if graph.batch is None else graph.batch
        sizes = x.new_zeros(graph.num_graphs).index_add(0, batch, x.new_ones(nodes))
        of_edges = graph.senders, graph.receivers, a_ij, scalars, graph.edge_weights
        return Geometry(
            *of_edges, a_i, batch, sizes, graph.node_weights, graph.ends_apart, graph.surroundings
        )

    def _harmonics(self, vectors: Tensor, name: str) -> Tensor:
        if self._lmax is None:
            raise ValueError(
                f"the attributes are not harmonics, so {name} cannot make them: give "
                "graph.edge_attributes"
            )
        return harmonics(vectors, self._lmax, self.harmonic_normalization)

    def _node_attribute(self, graph: Graph, a_ij: Attribute, nodes: int) -> Attribute:
        """The mean attribute of the incoming edges plus the node's own harmonics, with l = 0 set to
        1.
        """
        if graph.node_attributes is not None:
            return Attribute(graph.node_attributes)
        if not self._same_attributes:
            raise ValueError(
                "node attributes of their own irreps must be given as graph.node_attributes"
            )
        a_i = mean_over_edges(
            a_ij.values, graph.receivers, graph.edge_weights, nodes, self.node_attribute
        )
        if graph.node_vectors is not None:
            for vectors in graph.node_vectors.unbind(1):
                a_i = a_i + self._harmonics(vectors, "node_vectors").T
        if not self._scalar_first:
            return Attribute(a_i.T)
        return Attribute(torch.cat([a_i.new_ones(1, nodes), a_i[1:]]).T, constant=1.0)


def _call(part: nn.Module, f: Features, geometry: Geometry) -> Features:
    """A bare MLP takes the nodes' attribute, and every other part the whole geometry."""
    return part(f, geometry.node_attribute if isinstance(part, SteerableMLP) else geometry)


def _check_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")
