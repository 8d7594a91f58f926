"""A graph's attributes and index structures, computed once and shared by all layers."""

from typing import Literal, NamedTuple

import torch
from e3nn.o3 import Irreps
from e3nn.o3._spherical_harmonics import _spherical_harmonics
from torch import Tensor
from torch.nn.functional import pad

from .attribute import Attribute
from .edges import EdgeList, directions
from .features import SCALAR, constant
from .graph import Graph
from .tiles import Tiles

Normalization = Literal["component", "integral"]


class Geometry(NamedTuple):
    node_attribute: Attribute
    batch: Tensor
    graph_sizes: Tensor
    node_weights: Tensor | None
    # Every edge is in one of the two:
    tiled_edges: tuple[EdgeList, Tiles] | None
    plain_edges: EdgeList | None


def are_harmonics(irreps: Irreps) -> bool:
    return irreps == Irreps.spherical_harmonics(irreps.lmax)


def harmonic_scale(normalization: Normalization) -> float:
    return 1.0 if normalization == "component" else (4 * torch.pi) ** -0.5


def harmonics(vectors: Tensor, lmax: int, normalization: Normalization) -> Tensor:
    """Real spherical harmonics of the directions of `[..., 3]`; zero above l = 0 for a zero vector."""
    scale = harmonic_scale(normalization)
    if lmax == 1:
        return pad(directions(vectors) * (3**0.5 * scale), (1, 0), value=scale)
    # Building e3nn's module, as its public function does at each call, costs more than this does.
    return _spherical_harmonics(lmax, *directions(vectors).unbind(-1)) * scale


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
