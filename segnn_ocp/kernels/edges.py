"""Parts of a geometry's edges, and what the kernels read from them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..nn.attribute import Attribute
from ..nn.geometry import Geometry


def is_fixed(*tensors: Tensor | None) -> bool:
    """Whether none of them needs a gradient."""
    return not (torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors))


def on_edges(geometry: Geometry, edges: Tensor | slice) -> Geometry:
    a_ij = geometry.edge_attribute
    weights = geometry.edge_weights
    assert a_ij.directions is not None
    return geometry._replace(
        senders=geometry.senders[edges],
        receivers=geometry.receivers[edges],
        edge_attribute=Attribute(a_ij.values[edges], a_ij.constant, a_ij.directions[edges]),
        edge_scalars=geometry.edge_scalars[edges],
        edge_weights=None if weights is None else weights[edges],
    )


def ends_of(edges: Geometry) -> Tensor:
    """Each edge's two rows in a table that has row `2 * node` for a receiver and the next for a
    sender.
    """
    return torch.stack([2 * edges.receivers, 2 * edges.senders + 1], dim=1).view(-1)


def scalars_and_one(edges: Geometry) -> Tensor:
    """With a last column for the bias."""
    return pad(edges.edge_scalars, (0, 1), value=1.0)
