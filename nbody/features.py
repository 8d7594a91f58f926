"""Graphs and features from raw positions, velocities and charges."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

Target = Literal["pos_target", "force_target"]


class Particles(NamedTuple):
    centred: Tensor  # [particles, 3], relative to each system's centre
    velocities: Tensor
    speeds: Tensor  # [particles, 1]
    senders: Tensor
    receivers: Tensor  # sorted, with the same number of edges for each
    charge_products: Tensor  # [edges, 1]


def particles_of(batch: Any, neighbors: int | None) -> Particles:
    """All systems of a batch have the same size. Each particle hears its nearest `neighbors`, or all others."""
    systems = batch["pos"].view(len(batch["natoms"]), -1, 3)
    size, device = systems.shape[1], systems.device
    if neighbors is None or neighbors >= size - 1:
        local = (torch.arange(size, device=device)[:, None] + torch.arange(1, size, device=device)) % size
    else:
        squares = (systems[:, :, None] - systems[:, None]).detach().square().sum(3)
        squares.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        local = squares.topk(neighbors, dim=2, largest=False).indices
    senders = (local + size * torch.arange(len(systems), device=device)[:, None, None]).view(-1)
    receivers = torch.arange(len(senders), device=device) // local.shape[-1]
    centred = (systems - systems.mean(1, keepdim=True)).view(-1, 3)
    velocities, charges = batch["vel"], batch["charge"]
    products = charges.index_select(0, senders) * charges.index_select(0, receivers)
    return Particles(centred, velocities, velocities.norm(dim=1, keepdim=True), senders, receivers, products[:, None])


def as_prediction(batch: Any, target: Target, vectors: Tensor) -> dict[str, Tensor]:
    """A position is predicted as a step from the input position."""
    return {target: batch["pos"] + vectors if target == "pos_target" else vectors}
