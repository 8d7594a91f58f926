"""SEGNN and its ablations on N-body features."""

from typing import Any, Literal

import torch
from e3nn.o3 import Irreps
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from segnn_ocp.nn import SEGNN, Graph, balanced_irreps
from segnn_ocp.nn.network import LayerKind

from .features import Target, as_prediction, particles_of

SOFTENINGS = (0.2, 0.7)  # in the simulation's unit of length


class NBodySEGNN(nn.Module):
    """`velocity_attribute` makes the difference between G+P and G, and between SE_non-linear++ and
    plain.

    With `l_features: 0` there are no vector features, so coordinates go in and out as plain numbers
    and the model is not equivariant.

    `inverse_distances` gives the messages softened inverse squares too, which resolve close
    encounters.
    """

    def __init__(
        self,
        *,
        target: Target = "pos_target",
        neighbors: PositiveInt | None = None,
        num_layers: int = 4,
        width: int = 64,
        l_features: NonNegativeInt = 1,
        l_attributes: NonNegativeInt = 1,
        layer: LayerKind = "segnn",
        velocity_attribute: bool = True,
        inverse_distances: bool = False,
        norm: Literal["instance", "batch"] | None = None,
        embedding_layers: int = 2,
        gate_activation: Literal["sigmoid", "silu"] = "sigmoid",
        harmonic_normalization: Literal["component", "integral"] = "integral",
        kernels: bool = True,
        edge_frames: bool = True,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.target = target
        self.neighbors = neighbors
        self.velocity_attribute = velocity_attribute
        self.inverse_distances = inverse_distances
        self.network = SEGNN(
            "2x1o+0e" if l_features else "7x0e",
            balanced_irreps(width, l_features, l_attributes),
            "1o" if l_features else "3x0e",
            num_layers=num_layers,
            irreps_edge_attr=Irreps.spherical_harmonics(l_attributes),
            num_edge_scalars=2 + 2 * len(SOFTENINGS) * inverse_distances,
            layer=layer,
            norm=norm,
            embedding_layers=embedding_layers,
            gate_activation=gate_activation,
            harmonic_normalization=harmonic_normalization,
            kernels=kernels,
            edge_frames=edge_frames,
            compile=compile,
        )

    def forward(self, batch: Any) -> dict[str, Tensor]:
        return as_prediction(batch, self.target, self.network(*self.inputs(batch)))

    def inputs(self, batch: Any) -> tuple[Tensor, Graph]:
        p = particles_of(batch, self.neighbors)
        vectors = p.centred.index_select(0, p.senders) - p.centred.index_select(0, p.receivers)
        lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
        near = [width / (width**2 + lengths**2) for width in SOFTENINGS if self.inverse_distances]
        scalars = torch.cat(
            [lengths, p.charge_products, *near, *(p.charge_products * x for x in near)], dim=1
        )
        node_vectors = p.velocities[:, None] if self.velocity_attribute else None
        graph = Graph(
            p.senders,
            p.receivers,
            vectors,
            scalars,
            batch["batch"],
            len(batch["natoms"]),
            node_vectors,
        )
        return torch.cat([p.centred, p.velocities, p.speeds], dim=1), graph
