"""A graph's attributes, computed once and shared by all layers."""

from typing import Literal, NamedTuple

import torch
from e3nn.o3._spherical_harmonics import _spherical_harmonics
from torch import Tensor

from .attribute import Attribute
from .graph import Surroundings

Normalization = Literal["component", "integral"]
NodeAttribute = Literal["mean", "smooth"]


class Geometry(NamedTuple):
    """What a layer knows of the graph. The shapes are those in `Graph`."""

    senders: Tensor
    receivers: Tensor
    edge_attribute: Attribute  # a_ij
    edge_scalars: Tensor
    edge_weights: Tensor | None
    node_attribute: Attribute  # a_i
    batch: Tensor
    graph_sizes: Tensor  # [graphs], in nodes
    node_weights: Tensor | None = None
    ends_apart: bool = False
    surroundings: Surroundings | None = None


def harmonic_scale(normalization: Normalization) -> float:
    return 1.0 if normalization == "component" else (4 * torch.pi) ** -0.5


def directions(vectors: Tensor) -> Tensor:
    """`[n, 3]` to unit vectors `[3, n]`, along which torch runs far faster.

    A zero vector stays zero.
    """
    components = vectors.T.contiguous()
    squares = (components * components).sum(0)
    return components * squares.masked_fill(squares == 0, 1.0).rsqrt()


def harmonics(vectors: Tensor, lmax: int, normalization: Normalization) -> Tensor:
    """Real spherical harmonics of the directions of `[n, 3]`; zero above l = 0 for a
    zero vector.
    """
    scale = harmonic_scale(normalization)
    unit = directions(vectors)
    if lmax == 1:
        return torch.cat([unit.new_full((1, unit.shape[1]), scale), unit * (3**0.5 * scale)]).T
    # Building e3nn's module, as its public function does at each call, costs more than this does.
    return _spherical_harmonics(lmax, *unit.unbind()) * scale


def mean_over_edges(
    values: Tensor, receivers: Tensor, weights: Tensor | None, nodes: int, kind: NodeAttribute
) -> Tensor:
    """`[edges, k]` to `[k, nodes]`.

    A floor under the count lets a last neighbour fade out with its weight.
    """
    summands = torch.cat([values.T, values.new_ones(1, values.shape[0])])
    if weights is not None:
        summands = summands * weights
    sums = values.new_zeros(summands.shape[0], nodes).index_add(1, receivers, summands)
    total, count = sums.split([values.shape[1], 1])
    return total / (count.clamp(min=1) if kind == "mean" else (1 + count * count).sqrt())
