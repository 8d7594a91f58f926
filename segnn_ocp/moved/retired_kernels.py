"""Released parts of the kernels that nothing here calls any more."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, ParamSpec

import torch
from e3nn.o3 import Irreps
from torch import Tensor

from ..errors import UserError
from ..kernels.frames.messages import FrameMessages
from ..kernels.vectors.messages import VectorMessages
from ..nn import Features, Graph
from ..nn.attribute import Attribute
from ..nn.geometry import Normalization, harmonics, mean_over_edges

__all__ = ["nullcontext"]

Arguments = ParamSpec("Arguments")
Formula = Callable[..., list[Tensor]]
FastMessages = FrameMessages | VectorMessages
SCALAR_AND_VECTOR = Irreps("0e+1o")


class EdgeList(NamedTuple):
    senders: Tensor
    receivers: Tensor
    attribute: Attribute
    scalars: Tensor
    weights: Tensor | None


def never_traced(function: Callable) -> Callable:
    return torch.compiler.disable(function)


def is_ragged(*widths: int) -> bool:
    return any(width % 8 for width in widths if width > 8)


def are_harmonics(irreps: Irreps) -> bool:
    return irreps == Irreps.spherical_harmonics(irreps.lmax)


def mean_node_attribute(
    graph: Graph, edges: EdgeList, num_nodes: int, normalization: Normalization
) -> Tensor:
    """For attributes that are harmonics."""
    mean = mean_over_edges(
        edges.attribute.values, edges.receivers, edges.weights, num_nodes, "mean"
    ).T
    lmax = round(mean.shape[1] ** 0.5) - 1
    if graph.node_vectors is not None:
        for vectors in graph.node_vectors.unbind(1):
            mean = mean + harmonics(vectors, lmax, normalization)
    return torch.cat([mean.new_ones(num_nodes, 1), mean[:, 1:]], dim=1)


def run_stacked(
    embedding: Any,
    layers: Iterable,
    plain: Callable[[Features], Features],
    x: Features,
    geometry: Any,
) -> Features:
    return plain(x)


def forward(formula: Formula, inputs: Sequence[Tensor], *settings: object) -> list[Tensor]:
    return formula([x.detach() for x in inputs], *settings)


def backward(
    formula: Formula, inputs: Sequence[Tensor], grads: Sequence[Tensor], *settings: object
) -> list[Tensor]:
    pull_back = torch.func.vjp(lambda x: formula(x, *settings), [x.detach() for x in inputs])[1]
    return pull_back(list(grads))[0]


class Stack:
    """It and its passes ran all layers as one step of autograd. It knows no network now."""

    @staticmethod
    def knows(network: Any) -> bool:
        return False

    def __init__(self, *_: Any, **__: Any) -> None:
        raise UserError("there is no stack kernel; call the network, whose layers have their own.")
