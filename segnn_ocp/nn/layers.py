"""The message passing layers: Algorithms 1 to 3 of the paper.

A `+` between spaces is their direct sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from e3nn.o3 import Irreps
from torch import nn

from .dot_products import DotProducts
from .features import SCALAR, EdgeFeatures, Features, add, concatenate, merged, sum_rows
from .gate import Activation, Gate
from .geometry import Geometry
from .linear import full_precision
from .mlp import SteerableMLP
from .seam import replaceable


@dataclass(frozen=True)
class LayerSpec:
    """What a layer is built from.

    A layer maps `Features` of `hidden`, given the `Geometry`, to new ones.
    """

    hidden: Irreps
    edge_attr: Irreps
    node_attr: Irreps
    num_edge_scalars: int = 0
    gate_activation: Activation = "sigmoid"
    scalar_activation: Activation = "silu"
    soft_edges: bool = False
    dot_products: int = 0

    def gate(self) -> Gate:
        return Gate(self.hidden, self.gate_activation, self.scalar_activation)

    def mlp(
        self, irreps: Sequence[Irreps | str], attr: Irreps | str, gate_output: bool = False
    ) -> SteerableMLP:
        activations = {
            "gate_activation": self.gate_activation,
            "scalar_activation": self.scalar_activation,
        }
        return SteerableMLP(irreps, attr, gate_output=gate_output, **activations)


class Messages(nn.Module):
    """m_i = the sum over j of mlp(f_i + f_j + edge scalars; a_ij).

    Args:
        spaces: the output of each of the MLP's layers.
        gate_output: whether each message is gated before the sum.
    """

    def __init__(self, spec: LayerSpec, spaces: Sequence[Irreps], gate_output: bool) -> None:
        super().__init__()
        self.hidden = spec.hidden
        inputs = merged(spec.hidden + spec.hidden + Irreps([(spec.num_edge_scalars, SCALAR)]))
        self.mlp = spec.mlp([inputs, *spaces], spec.edge_attr, gate_output)
        self.edge_estimate = (
            nn.Linear(self.mlp.irreps_out.count(SCALAR), 1) if spec.soft_edges else None
        )
        self.stand_in: Callable | None = None
        for linear in self.mlp.linears[1:]:
            # most of the work, and the sum over edges averages their rounding
            linear.follows_autocast = True

    @replaceable
    def forward(self, f: Features, geometry: Geometry) -> Features:
        h_ij = EdgeFeatures(f, geometry.receivers, geometry.senders, geometry.edge_scalars)
        m_ij = self.mlp(h_ij, geometry.edge_attribute)
        if self.edge_estimate is not None:
            with full_precision(m_ij[SCALAR]):
                estimate = torch.sigmoid(self.edge_estimate(m_ij[SCALAR]))
            m_ij = {name: m * estimate for name, m in m_ij.items()}
        if geometry.edge_weights is not None:
            m_ij = {name: m * geometry.edge_weights[:, None] for name, m in m_ij.items()}
        return {
            name: sum_rows(m, geometry.receivers, f[SCALAR].shape[1]) for name, m in m_ij.items()
        }


class ConvolutionLayer(nn.Module):
    """Algorithm 1 (SE_linear) with one message layer, Algorithm 2 (SE_non-linear) with two."""

    def __init__(self, spec: LayerSpec, message_layers: int) -> None:
        super().__init__()
        if spec.dot_products:
            raise ValueError("dot_products needs layer: segnn, since only that has an update")
        self.gate = spec.gate()
        self.messages = Messages(
            spec, [*[spec.hidden] * (message_layers - 1), self.gate.irreps_in], gate_output=False
        )

    def forward(self, f_i: Features, geometry: Geometry) -> Features:
        m_i_and_g_i = self.messages(f_i, geometry)
        return add(f_i, self.gate(m_i_and_g_i))


class SEGNNLayer(nn.Module):
    """Algorithm 3."""

    def __init__(self, spec: LayerSpec) -> None:
        super().__init__()
        self.messages = Messages(spec, [spec.hidden, spec.hidden], gate_output=True)
        inputs = spec.hidden + spec.hidden
        self.dot_products = DotProducts(inputs, spec.dot_products) if spec.dot_products else None
        if self.dot_products is not None:
            inputs = self.dot_products.irreps_out
        self.update = spec.mlp([inputs, spec.hidden, spec.hidden], spec.node_attr)

    def forward(self, f_i: Features, geometry: Geometry) -> Features:
        m_i = self.messages(f_i, geometry)  # two gated layers steered by a_ij, summed over j
        inputs = concatenate(f_i, m_i)
        if self.dot_products is not None:  # not in the paper
            inputs = self.dot_products(inputs)
        update = self.update(inputs, geometry.node_attribute)  # a gated layer, then a linear one
        return add(f_i, update)
