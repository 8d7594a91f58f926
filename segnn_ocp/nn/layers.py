"""The message passing layers: Algorithms 1 to 3 of the paper."""

from functools import partial

import torch
from e3nn.o3 import Irreps
from torch import nn

from . import manual
from .edges import EdgeList
from .features import SCALAR, Features, add, concatenate, select_rows, sum_rows
from .frames.messages import FrameMessages
from .gate import Gate, GateActivation
from .geometry import Geometry
from .mlp import SteerableMLP
from .vectors.messages import VectorMessages

FastMessages = FrameMessages | VectorMessages


class Messages(nn.Module):
    """m_i = sum over j of mlp(f_i + f_j + edge scalars; a_ij), where + is the direct sum."""

    def __init__(self, mlp: SteerableMLP, hidden: Irreps, fast: FastMessages | None, soft_edges: bool) -> None:
        super().__init__()
        self.mlp = mlp
        self.hidden = hidden
        self.order = [ir for _, ir in hidden], [ir for _, ir in hidden]
        self.fast = fast
        self.edge_estimate = nn.Linear(mlp.irreps_out.count(SCALAR), 1) if soft_edges else None

    def plain(self, f: Features, edges: EdgeList) -> Features:
        """The definition, edge by edge. It serves where no fast path can."""
        f_i, f_j = select_rows(f, edges.receivers), select_rows(f, edges.senders)
        h_ij = concatenate(f_i, f_j, {SCALAR: edges.scalars[None]} if edges.scalars.shape[1] else {})
        m_ij = self.mlp.steer(h_ij, edges.attribute)
        if self.edge_estimate is not None:
            estimate = torch.sigmoid(self.edge_estimate(m_ij[SCALAR]))
            m_ij = {ir: m * estimate for ir, m in m_ij.items()}
        if edges.weights is not None:
            m_ij = {ir: m * edges.weights[:, None] for ir, m in m_ij.items()}
        num_nodes = next(iter(f.values())).shape[1]
        return {ir: sum_rows(m, edges.receivers, num_nodes) for ir, m in m_ij.items()}

    def forward(self, f: Features, geometry: Geometry) -> Features:
        sums = []
        if geometry.tiled_edges and self.fast:
            edges, tiles = geometry.tiled_edges
            parameters = self.mlp.weights_and_biases()
            fast, plain = self.fast.start(tiles), partial(self.plain, edges=edges)
            sums.append(manual.run(fast, plain, f, self.order, parameters))
        if geometry.plain_edges:
            sums.append(self.plain(f, geometry.plain_edges))
        return add(*sums) if len(sums) == 2 else sums[0]


class SEGNNLayer(nn.Module):
    """Algorithm 3."""

    def __init__(self, messages: Messages, irreps_node_attr: Irreps, gate_activation: GateActivation) -> None:
        super().__init__()
        hidden = messages.hidden
        self.messages = messages
        self.update = SteerableMLP([hidden + hidden, hidden, hidden], irreps_node_attr, gate_activation=gate_activation)

    def forward(self, f_i: Features, geometry: Geometry) -> Features:
        a_i = geometry.node_attribute
        m_i = self.messages(f_i, geometry)  # two gated layers steered by a_ij, summed over j
        update = self.update.steer(concatenate(f_i, m_i), a_i)  # a gated layer, then a linear one
        return add(f_i, update)


class ConvolutionLayer(nn.Module):
    """Algorithm 1 (SE_linear) with one message layer, Algorithm 2 (SE_non-linear) with two."""

    def __init__(self, messages: Messages, gate: Gate) -> None:
        super().__init__()
        self.messages = messages
        self.gate = gate

    def forward(self, f_i: Features, geometry: Geometry) -> Features:
        m_i_and_g_i = self.messages(f_i, geometry)
        return add(f_i, self.gate.activate(m_i_and_g_i))
