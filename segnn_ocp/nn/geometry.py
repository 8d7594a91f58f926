"""A graph's attributes and index structures, computed once and shared by all layers."""

from typing import Literal, NamedTuple

import torch
from e3nn.o3 import Irreps
from e3nn.o3._spherical_harmonics import _spherical_harmonics
from torch import Tensor

from .attribute import Attribute
from .features import SCALAR, constant
from .graph import Graph
from .tiles import EdgeTiles

Normalization = Literal["component", "integral"]


class EdgeList(NamedTuple):
    senders: Tensor
    receivers: Tensor
    attribute: Attribute
    scalars: Tensor
    weights: Tensor | None

    def subset(self, edges: Tensor) -> "EdgeList":
        attribute = Attribute(self.attribute.values[edges], self.attribute.irreps)
        weights = None if self.weights is None else self.weights[edges]
        return EdgeList(self.senders[edges], self.receivers[edges], attribute, self.scalars[edges], weights)


class Geometry(NamedTuple):
    node_attribute: Attribute
    batch: Tensor
    graph_sizes: Tensor
    node_weights: Tensor | None
    # Every edge is in one of the two:
    tiled_edges: tuple[EdgeList, EdgeTiles] | None
    plain_edges: EdgeList | None


def are_harmonics(irreps: Irreps) -> bool:
    return irreps == Irreps.spherical_harmonics(irreps.lmax)


def harmonic_scale(normalization: Normalization) -> float:
    return 1.0 if normalization == "component" else (4 * torch.pi) ** -0.5


def harmonics(vectors: Tensor, lmax: int, normalization: Normalization) -> Tensor:
    """Real spherical harmonics of the directions of `[..., 3]`; zero above l = 0 for a zero vector."""
    # Building e3nn's module, as its public function does at each call, costs more than this does.
    return _spherical_harmonics(lmax, *directions(vectors).unbind(-1)) * harmonic_scale(normalization)


def directions(vectors: Tensor) -> Tensor:
    squares = (vectors * vectors).sum(-1, keepdim=True)
    return vectors * torch.where(squares > 0, squares, 1.0).rsqrt()


@constant
def _first_entry(size: int, device: torch.device) -> Tensor:
    return torch.arange(size, device=device) == 0


def mean_node_attribute(graph: Graph, edges: EdgeList, num_nodes: int, normalization: Normalization) -> Tensor:
    """The mean attribute of the incoming edges plus the node's own harmonics, with l = 0 set to 1."""
    values, irreps = edges.attribute.values, edges.attribute.irreps
    weights = values.new_ones(len(values)) if edges.weights is None else edges.weights
    degree = values.new_zeros(num_nodes).index_add_(0, edges.receivers, weights)
    total = values.new_zeros(num_nodes, irreps.dim).index_add_(0, edges.receivers, values * weights[:, None])
    # The floor lets a last neighbour fade out with its weight.
    attribute = total / degree.clamp(min=1)[:, None]
    if graph.node_vectors is not None:
        if not are_harmonics(irreps):
            raise ValueError(f"node_vectors need attributes that are harmonics, not {irreps}")
        attribute = attribute + harmonics(graph.node_vectors, irreps.lmax, normalization).sum(1)
    if irreps[0].ir == SCALAR:
        attribute = attribute.masked_fill(_first_entry(irreps.dim, values.device), 1.0)
    return attribute


def tile_edges(
    edges: EdgeList, vectors: Tensor, num_nodes: int, hidden: Irreps
) -> tuple[tuple[EdgeList, EdgeTiles] | None, EdgeList | None]:
    """Split the edges into those with a frame, in tiles, and those of zero length."""
    has_frame = (vectors * vectors).sum(1) > 0
    rest = None
    if not has_frame.all():
        rest = edges.subset(~has_frame)
        edges, vectors = edges.subset(has_frame), vectors[has_frame]
    if not len(vectors):
        return None, rest or edges
    tiles = EdgeTiles(
        edges.senders, edges.receivers, directions(vectors), edges.scalars, edges.weights, num_nodes, hidden
    )
    return (edges, tiles), rest
