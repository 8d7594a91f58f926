"""SEGNN for one scalar per atomic structure."""

from typing import Any

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from ..nn import SEGNN, Graph, SteerableMLP, balanced_irreps
from ..nn.features import to_flat
from ..nn.gate import GateActivation
from ..nn.network import LayerKind, NormKind
from ..nn.readout import Pooling
from ..nn.sizing import Sizing
from .batch import InputRule, collate, separate
from .radial import envelope, gaussian_basis
from .roles import RoleRule
from .structure import ADSORBATE, MAX_ATOMIC_NUMBER

ONE_HOT_SIZE = 256
TAG_CHANNELS = 8
ADSORBATE_TAG = ADSORBATE
DISPLACEMENT_SCALE = 0.877  # Å, the unit of the relaxed-position head (Liao and Smidt 2023)


class AtomsSEGNN(nn.Module):
    """Registered with fairchem as `segnn`. docs/configuration.md describes the arguments."""

    element_slots: Tensor

    def __init__(
        self,
        *,
        cutoff: float | None = 5.0,
        num_layers: int = 7,
        width: int = 256,
        l_features: int = 1,
        l_attributes: int = 1,
        sizing: Sizing = "equal_dimension",
        irreps_hidden: str | None = None,
        layer: LayerKind = "segnn",
        norm: NormKind | None = "instance",
        pooling: Pooling = "mean",
        embedding_layers: int = 2,
        gate_activation: GateActivation = "sigmoid",
        soft_edges: bool = False,
        elements: list[int] | None = None,
        target: str = "energy",
        element_embedding: int = 0,
        radial_basis: int = 0,
        smooth_cutoff: bool = False,
        tag_embedding: bool = False,
        adsorbate_weight: float = 1.0,
        skip_subsurface: bool = False,
        roles: RoleRule = "legacy",  # for checkpoints without the key; a config without it gets "geometry"
        relaxed_position_head: bool = False,
        edge_frames: bool = True,
        compile: bool = False,
        otf_graph: bool = True,  # set by fairchem; stored edges are never used
    ) -> None:
        super().__init__()
        if cutoff is None and (radial_basis or smooth_cutoff):
            raise ValueError("radial_basis and smooth_cutoff need a cutoff")
        if not (cutoff is None or 0 < cutoff < float("inf")) or not adsorbate_weight > 0:
            raise ValueError("cutoff and adsorbate_weight must be positive")
        if min(element_embedding, radial_basis, l_attributes) < 0:
            raise ValueError("element_embedding, radial_basis and l_attributes must not be negative")
        if elements and not all(1 <= z <= MAX_ATOMIC_NUMBER for z in elements):
            raise ValueError(f"elements must be atomic numbers from 1 to {MAX_ATOMIC_NUMBER}")
        self.target = target
        self.radial_basis, self.smooth_cutoff, self.adsorbate_weight = radial_basis, smooth_cutoff, adsorbate_weight
        needs_tags = tag_embedding or skip_subsurface or adsorbate_weight != 1
        self.input_rule = InputRule(cutoff, needs_tags, tuple(elements) if elements else None, skip_subsurface, roles)

        slots = torch.arange(MAX_ATOMIC_NUMBER + 1)
        if elements:
            slots[elements] = torch.arange(len(elements))
        self.register_buffer("element_slots", slots, persistent=False)
        self.num_slots = len(elements) if elements else ONE_HOT_SIZE
        self.element_embedding = nn.Embedding(self.num_slots, element_embedding) if element_embedding else None
        self.tag_embedding = nn.Embedding(3, TAG_CHANNELS) if tag_embedding else None

        attributes = Irreps.spherical_harmonics(l_attributes)
        self.network = SEGNN(
            f"{(element_embedding or self.num_slots) + TAG_CHANNELS * tag_embedding}x0e",
            irreps_hidden or balanced_irreps(width, l_features, l_attributes, sizing),
            "0e",
            num_layers=num_layers,
            irreps_edge_attr=attributes,
            num_edge_scalars=radial_basis or 1,
            layer=layer,
            norm=norm,
            pooling=pooling,
            readout_width=width,
            embedding_layers=embedding_layers,
            gate_activation=gate_activation,
            soft_edges=soft_edges,
            edge_frames=edge_frames,
            compile=compile,
        )
        hidden = self.network.irreps_hidden
        self.position_head = None
        if relaxed_position_head:
            self.position_head = SteerableMLP([hidden, hidden, "1o"], attributes, gate_activation=gate_activation)

    def forward(self, batch: Any) -> dict[str, Tensor]:
        """The normalised target `[systems]`, and with the head each atom's `displacement` in Å."""
        batch = self._with_graph(batch)
        features, geometry = self.network.encode(*self.inputs(batch))
        out = {self.target: self.network.read_out(features, geometry).view(-1)}
        if self.position_head is not None:
            vectors = self.position_head.steer(features, geometry.node_attribute)
            moves = to_flat(vectors, self.position_head.irreps_out) * DISPLACEMENT_SCALE
            out["displacement"] = torch.zeros_like(batch["pos"]).index_copy(0, batch["nodes"], moves)
        return out

    def _with_graph(self, batch: Any) -> Any:
        """fairchem's own loaders bring no graph, or one made by another rule."""
        if "shifts" in batch:
            return batch
        positions = batch["pos"]
        structures = [self.input_rule.with_roles(structure) for structure in separate(batch)]
        tensors = collate(structures, self.input_rule, "float64" if positions.dtype == torch.float64 else "float32")
        moved = {name: tensor.to(positions.device) for name, tensor in tensors.items()}
        return {**moved, "pos": positions, "cell": batch["cell"].view(-1, 3, 3)}

    def inputs(self, batch: Any) -> tuple[Tensor, Graph]:
        """Node features and the graph, from the tensors of `collate`."""
        per_atom = ("pos", "batch", "tags", "atomic_numbers")
        positions, systems, tags, numbers = (batch[name].index_select(0, batch["nodes"]) for name in per_atom)
        senders, receivers, cells = batch["senders"], batch["receivers"], batch["cell"]
        # Written without a matrix product, which autocast would round.
        images = (batch["shifts"][:, :, None] * cells.index_select(0, systems[receivers])).sum(1)
        vectors = positions.index_select(0, senders) - positions.index_select(0, receivers) + images
        squares = vectors.square().sum(1)

        cutoff = self.input_rule.cutoff or 0.0
        scalars = gaussian_basis(squares.sqrt(), cutoff, self.radial_basis) if self.radial_basis else squares[:, None]
        edge_weights = envelope(squares.sqrt(), cutoff) if self.smooth_cutoff else None
        node_weights = None
        if self.adsorbate_weight != 1:
            node_weights = 1 + (self.adsorbate_weight - 1) * (tags == ADSORBATE_TAG).to(positions.dtype)
        graph = Graph(senders, receivers, vectors, scalars, systems, len(cells), None, edge_weights, node_weights)
        return self._node_features(numbers, tags, positions.dtype), graph

    def _node_features(self, numbers: Tensor, tags: Tensor, dtype: torch.dtype) -> Tensor:
        slots = self.element_slots[numbers]
        if self.element_embedding is not None:
            x = self.element_embedding(slots)
        else:
            x = (slots[:, None] == torch.arange(self.num_slots, device=slots.device)).to(dtype)
        return x if self.tag_embedding is None else torch.cat([x, self.tag_embedding(tags)], dim=1)
