"""The whole network: embedding, message passing, read-out."""

from functools import partial
from typing import Any, Literal, get_args

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .compiled import never_traced
from .edges import EdgeList
from .features import SCALAR, SCALAR_AND_VECTOR, Features, from_flat, merged, to_flat
from .frames.messages import FrameMessages
from .frames.weights import fits_frames
from .gate import Gate, GateActivation
from .geometry import (
    Geometry,
    Normalization,
    are_harmonics,
    harmonic_scale,
    harmonics,
    mean_node_attribute,
)
from .graph import Graph
from .layers import ConvolutionLayer, FastMessages, Messages, SEGNNLayer
from .manual import untracked_without_grad
from .mlp import SteerableMLP
from .norm import SteerableBatchNorm, SteerableInstanceNorm, SteerableNorm
from .products import full_precision
from .readout import PooledReadout, Pooling
from .stacked import run_stacked
from .tiles import EdgeSplit
from .vectors.messages import VectorMessages

LayerKind = Literal["segnn", "se_linear", "se_nonlinear"]
NormKind = Literal["instance", "batch"]
_NORMS = {"instance": SteerableInstanceNorm, "batch": SteerableBatchNorm}


class SEGNN(nn.Module):
    """A steerable E(3) equivariant graph network. docs/network.md describes the arguments.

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
        layer: LayerKind = "segnn",
        norm: NormKind | None = None,
        pooling: Pooling | None = None,
        readout_width: int | None = None,
        embedding_layers: int = 2,
        gate_activation: GateActivation = "sigmoid",
        harmonic_normalization: Normalization = "component",
        soft_edges: bool = False,
        edge_frames: bool = True,
        compile: bool = False,
    ) -> None:
        super().__init__()
        _check_choice("layer", layer, get_args(LayerKind))
        _check_choice("norm", norm, (None, *get_args(NormKind)))
        _check_choice("pooling", pooling, (None, *get_args(Pooling)))
        _check_choice("harmonic_normalization", harmonic_normalization, get_args(Normalization))
        if num_layers < 0 or num_edge_scalars < 0 or embedding_layers < 1:
            raise ValueError("num_layers and num_edge_scalars must be 0 or more, embedding_layers 1 or more")
        self.irreps_in, self.irreps_out = Irreps(irreps_in), Irreps(irreps_out)
        self.irreps_hidden = hidden = merged(irreps_hidden)
        if SCALAR not in hidden:
            raise ValueError(f"irreps_hidden needs scalars (0e), got {hidden}")
        self.irreps_edge_attr = Irreps(irreps_edge_attr)
        self.irreps_node_attr = node_attr = Irreps(irreps_node_attr or irreps_edge_attr)
        self.num_edge_scalars = num_edge_scalars
        self.harmonic_normalization = harmonic_normalization
        self._fast_messages: type[FastMessages] | None = None
        if edge_frames and fits_frames(hidden) and are_harmonics(self.irreps_edge_attr) and not soft_edges:
            only_vectors = hidden.lmax == 1 and self.irreps_edge_attr == SCALAR_AND_VECTOR
            self._fast_messages = VectorMessages if only_vectors else FrameMessages

        spaces = [self.irreps_in, *[hidden] * embedding_layers]
        self.embedding = SteerableMLP(spaces, node_attr, gate_activation=gate_activation)
        self.layers = nn.ModuleList(self._layer(layer, gate_activation, soft_edges, compile) for _ in range(num_layers))
        self._fast: FastMessages | None = self.layers[0].messages.fast if num_layers else None  # all tile alike
        self._norms: list[SteerableNorm] = [_NORMS[norm](hidden) for _ in self.layers] if norm else []
        self.norms = nn.ModuleList(self._norms)
        self.readout: PooledReadout | SteerableMLP
        if pooling:
            width = readout_width or hidden.num_irreps
            self.readout = PooledReadout(hidden, node_attr, self.irreps_out, width, pooling, gate_activation)
        else:
            self.readout = SteerableMLP([hidden, hidden, self.irreps_out], node_attr, gate_activation=gate_activation)

    def _layer(self, kind: LayerKind, activation: GateActivation, soft_edges: bool, compiled: bool) -> nn.Module:
        hidden, gate = self.irreps_hidden, Gate(self.irreps_hidden, activation)
        spaces = {
            "segnn": [hidden, hidden],
            "se_nonlinear": [hidden, gate.irreps_in],
            "se_linear": [gate.irreps_in],
        }[kind]
        inputs = merged(hidden + hidden + Irreps([(self.num_edge_scalars, SCALAR)]))
        mlp = SteerableMLP(
            [inputs, *spaces], self.irreps_edge_attr, gate_output=kind == "segnn", gate_activation=activation
        )
        scale = harmonic_scale(self.harmonic_normalization)
        fast = self._fast_messages(mlp.stages, hidden, scale, compiled) if self._fast_messages else None
        messages = Messages(mlp, hidden, fast, soft_edges)
        if kind == "segnn":
            return SEGNNLayer(messages, self.irreps_node_attr, activation)
        return ConvolutionLayer(messages, gate)

    def forward(self, x: Tensor, graph: Graph) -> Tensor:
        """`[nodes, irreps_in.dim]` to `[nodes, irreps_out.dim]`, or a row per graph with pooling."""
        with untracked_without_grad():
            return self.read_out(*self.encode(x, graph))

    def encode(self, x: Tensor, graph: Graph) -> tuple[Features, Geometry]:
        with full_precision(x):
            geometry = self._geometry(graph, x)
        f, propagate = from_flat(x, self.irreps_in), partial(self._propagate, geometry=geometry)
        if self._norms:
            return propagate(f), geometry
        return run_stacked(self.embedding, self.layers, propagate, f, geometry), geometry

    def _propagate(self, f: Features, geometry: Geometry) -> Features:
        f = self.embedding.steer(f, geometry.node_attribute)
        for depth, layer in enumerate(self.layers):
            f = layer(f, geometry)
            if self._norms:
                f = self._norms[depth].normalise(f, geometry.batch, geometry.graph_sizes)
        return f

    def read_out(self, f: Features, geometry: Geometry) -> Tensor:
        if isinstance(self.readout, PooledReadout):
            return to_flat(self.readout(f, geometry), self.irreps_out)
        return to_flat(self.readout.steer(f, geometry.node_attribute), self.irreps_out)

    @never_traced
    def _geometry(self, graph: Graph, x: Tensor) -> Geometry:
        edges = self._edge_list(graph)
        node_values = graph.node_attributes
        if node_values is None:
            if self.irreps_node_attr != self.irreps_edge_attr:
                raise ValueError("node attributes of their own irreps must be given as graph.node_attributes")
            node_values = mean_node_attribute(graph, edges, len(x), self.harmonic_normalization)
        batch = graph.receivers.new_zeros(len(x)) if graph.batch is None else graph.batch
        sizes = x.new_zeros(graph.num_graphs).index_add_(0, batch, x.new_ones(len(x)))
        node_attribute = Attribute(node_values, self.irreps_node_attr, starts_with_one=graph.node_attributes is None)
        return Geometry(node_attribute, batch, sizes, graph.node_weights, *self._tiles(graph, edges, len(x)))

    def _tiles(self, graph: Graph, edges: EdgeList, num_nodes: int) -> EdgeSplit:
        fixed_inputs = (graph.edge_vectors, edges.scalars, edges.weights)
        needs_gradient = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in fixed_inputs)
        if self._fast is None or graph.edge_attributes is not None or needs_gradient:
            return None, edges
        return self._fast.split(edges, graph.edge_vectors, num_nodes)

    def _edge_list(self, graph: Graph) -> EdgeList:
        count, irreps = len(graph.senders), self.irreps_edge_attr
        scalars = graph.edge_vectors.new_zeros(count, 0) if graph.edge_scalars is None else graph.edge_scalars
        if scalars.shape != (count, self.num_edge_scalars):
            raise ValueError(f"expected edge_scalars [{count}, {self.num_edge_scalars}], got {list(scalars.shape)}")
        values = graph.edge_attributes
        if values is None:
            if not are_harmonics(irreps):
                raise ValueError(f"attributes {irreps} are not harmonics: give graph.edge_attributes")
            values = harmonics(graph.edge_vectors, irreps.lmax, self.harmonic_normalization)
        return EdgeList(graph.senders, graph.receivers, Attribute(values, irreps), scalars, graph.edge_weights)


def _check_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")
