"""Graphs and features from raw positions, velocities and charges."""

from functools import lru_cache
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

Target = Literal["pos_target", "force_target"]


class Particles(NamedTuple):
    centred: Tensor  # [particles, 3], relative to each system's centre
    velocities: Tensor
    speeds: Tensor  # [particles, 1]
    senders: Tensor
    receivers: Tensor  # sorted, with the same number of edges for each
    charge_products: Tensor  # [edges, 1]


def particles_of(batch: Any, neighbors: int | None) -> Particles:
    """All systems of a batch have the same size.

    Each particle hears its nearest `neighbors`, or all others.
    """
    systems = batch["pos"].view(len(batch["natoms"]), -1, 3)
    size = systems.shape[1]
    device = systems.device
    if neighbors is None or neighbors >= size - 1:
        senders, receivers = _all_pairs(len(systems), size, device)
    else:
        squares = (systems[:, :, None] - systems[:, None]).detach().square().sum(3)
        squares.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        senders, receivers = _edges(squares.topk(neighbors, dim=2, largest=False).indices)
    centred = (systems - systems.mean(1, keepdim=True)).view(-1, 3)
    velocities = batch["vel"]
    charges = batch["charge"]
    products = charges.index_select(0, senders) * charges.index_select(0, receivers)
    return Particles(
        centred,
        velocities,
        vector_norm(velocities, dim=1, keepdim=True),
        senders,
        receivers,
        products[:, None],
    )


@lru_cache(maxsize=4)
def _all_pairs(systems: int, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):
        others = (
            torch.arange(size, device=device)[:, None] + torch.arange(1, size, device=device)
        ) % size
        return _edges(others.expand(systems, -1, -1))


def _edges(heard: Tensor) -> tuple[Tensor, Tensor]:
    """Senders and receivers, from `[systems, particles, neighbours]` of indices within a system."""
    systems, size, neighbors = heard.shape
    senders = (heard + size * torch.arange(systems, device=heard.device)[:, None, None]).view(-1)
    return senders, torch.arange(len(senders), device=heard.device) // neighbors


def as_prediction(batch: Any, target: Target, vectors: Tensor) -> dict[str, Tensor]:
    """A position is predicted as a step from the input position."""
    return {target: batch["pos"] + vectors if target == "pos_target" else vectors}
