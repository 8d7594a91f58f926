"""A graph's attributes and index structures, computed once and shared by all layers."""

from functools import cache
from typing import Literal, NamedTuple

import torch
from e3nn.o3 import Irreps
from e3nn.o3._spherical_harmonics import _spherical_harmonics
from torch import Tensor

from .attribute import Attribute
from .edges import EdgeList, directions
from .features import SCALAR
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


@cache
def are_harmonics(irreps: Irreps) -> bool:
    return irreps == Irreps.spherical_harmonics(irreps.lmax)


def harmonic_scale(normalization: Normalization) -> float:
    return 1.0 if normalization == "component" else (4 * torch.pi) ** -0.5


def harmonics(vectors: Tensor, lmax: int, normalization: Normalization) -> Tensor:
    """Real spherical harmonics of the directions of `[n, 3]`; zero above l = 0 for a zero vector."""
    scale, unit = harmonic_scale(normalization), directions(vectors)
    if lmax == 1:
        return torch.cat([unit.new_full((1, unit.shape[1]), scale), unit * (3**0.5 * scale)]).T
    # Building e3nn's module, as its public function does at each call, costs more than this does.
    return _spherical_harmonics(lmax, *unit.unbind()) * scale


def mean_node_attribute(graph: Graph, edges: EdgeList, num_nodes: int, normalization: Normalization) -> Tensor:
    """The mean attribute of the incoming edges plus the node's own harmonics, with l = 0 set to 1."""
    values, irreps, weights = edges.attribute.values.T, edges.attribute.irreps, edges.weights
    summands = torch.cat([values, values.new_ones(1, values.shape[1])])
    if weights is not None:
        summands = summands * weights
    sums = values.new_zeros(len(summands), num_nodes).index_add_(1, edges.receivers, summands)
    total, degree = sums.split_with_sizes([len(values), 1])
    # The floor lets a last neighbour fade out with its weight.
    attribute = total / degree.clamp(min=1)
    if graph.node_vectors is not None:
        if not are_harmonics(irreps):
            raise ValueError(f"node_vectors need attributes that are harmonics, not {irreps}")
        for vectors in graph.node_vectors.unbind(1):
            attribute = attribute + harmonics(vectors, irreps.lmax, normalization).T
    if irreps[0].ir == SCALAR:
        attribute[0] = 1.0
    return attribute.T
