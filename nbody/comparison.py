"""The models that the paper compares with: EGNN (Satorras et al. 2021) and a plain MPNN."""

from typing import Any

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from .features import Particles, Target, as_prediction, particles_of


def _mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


class _MessagePassing(nn.Module):
    def __init__(self, width: int, edge_scalars: int) -> None:
        super().__init__()
        self.message = _mlp(2 * width + edge_scalars, width, width).append(nn.SiLU())
        self.update = _mlp(2 * width, width, width)

    def forward(self, h: Tensor, p: Particles, scalars: Tensor) -> tuple[Tensor, Tensor]:
        """The new features and the messages `[particles, neighbours, width]`."""
        pairs = torch.cat(
            [h.index_select(0, p.receivers), h.index_select(0, p.senders), scalars], dim=1
        )
        messages = self.message(pairs).view(len(h), -1, h.shape[1])
        return h + self.update(torch.cat([h, messages.sum(1)], dim=1)), messages


class MPNN(nn.Module):
    """Takes coordinates as plain numbers, so it is not equivariant."""

    def __init__(
        self,
        *,
        target: Target = "pos_target",
        neighbors: PositiveInt | None = None,
        num_layers: PositiveInt = 4,
        width: PositiveInt = 64,
    ) -> None:
        super().__init__()
        self.target = target
        self.neighbors = neighbors
        self.embedding = nn.Linear(6, width)
        self.layers = nn.ModuleList(_MessagePassing(width, 1) for _ in range(num_layers))
        self.readout = _mlp(width, width, 3)

    def forward(self, batch: Any) -> dict[str, Tensor]:
        p = particles_of(batch, self.neighbors)
        h = self.embedding(torch.cat([p.centred, p.velocities], dim=1))
        for layer in self.layers:
            h, _ = layer(h, p, p.charge_products)
        return as_prediction(batch, self.target, self.readout(h).to(p.centred.dtype))


class EGNN(nn.Module):
    """Each layer moves a particle along its edges and its velocity.

    The total move is the output.
    """

    def __init__(
        self,
        *,
        target: Target = "pos_target",
        neighbors: PositiveInt | None = None,
        num_layers: PositiveInt = 4,
        width: PositiveInt = 64,
    ) -> None:
        super().__init__()
        self.target = target
        self.neighbors = neighbors
        self.embedding = nn.Linear(1, width)
        self.layers = nn.ModuleList(_MessagePassing(width, 3) for _ in range(num_layers))
        self.along_edges = nn.ModuleList(_mlp(width, width, 1) for _ in range(num_layers))
        self.along_velocity = nn.ModuleList(_mlp(width, width, 1) for _ in range(num_layers))
        for mlp in self.along_edges:  # small first moves keep the distances from blowing up
            nn.init.xavier_uniform_(mlp[-1].weight, gain=0.001)
            nn.init.zeros_(mlp[-1].bias)

    def forward(self, batch: Any) -> dict[str, Tensor]:
        p = particles_of(batch, self.neighbors)
        h = self.embedding(p.speeds)
        x = p.centred
        initial_squares = (x[p.receivers] - x[p.senders]).square().sum(1, keepdim=True)
        for layer, along_edges, along_velocity in zip(
            self.layers, self.along_edges, self.along_velocity, strict=True
        ):
            offsets = x.index_select(0, p.receivers) - x.index_select(0, p.senders)
            scalars = torch.cat(
                [offsets.square().sum(1, keepdim=True), initial_squares, p.charge_products], dim=1
            )
            h, messages = layer(h, p, scalars)
            moves = (offsets.view(len(x), -1, 3) * along_edges(messages)).mean(1)
            x = x + moves + along_velocity(h) * p.velocities
        return as_prediction(batch, self.target, x - p.centred)
