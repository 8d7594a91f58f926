"""SEGNN for one scalar per atomic structure, and for its forces."""

import json
from typing import Any, Literal

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from ..nn import SEGNN, Graph, SteerableMLP, balanced_irreps
from ..nn.gate import GateActivation
from ..nn.geometry import NodeAttribute
from ..nn.network import LayerKind, NormKind
from ..nn.readout import Pooling
from ..nn.seam import offer
from ..nn.sizing import Sizing
from .batch import InputRule, collate, separate
from .gradients import with_gradients
from .radial import envelope, gaussian_basis
from .roles import RoleRule
from .structure import ADSORBATE, MAX_ATOMIC_NUMBER

ONE_HOT_SIZE = 256
TAG_CHANNELS = 8
ADSORBATE_TAG = ADSORBATE
DISPLACEMENT_SCALE = 0.877  # Å, the unit of the relaxed-position head (Liao and Smidt 2023)
_POTENTIAL = {
    "smooth_cutoff": (True, "the energy jumps when an atom crosses the cutoff"),
    "node_attribute": ("smooth", "the forces jump with the count of neighbours"),
    "norm": (None, "distant atoms act on each other through its statistics"),
    "readout": ("per_atom", "distant atoms act on each other through the pooling"),
    "pooling": ("sum", "the forces shrink with the size of the system"),
}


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
        readout: Literal["pooled", "per_atom"] = "pooled",
        node_attribute: NodeAttribute = "mean",
        forces: Literal["gradient", "direct"] | None = None,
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
        kernels: bool = True,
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
        needs_tags = tag_embedding or skip_subsurface or adsorbate_weight != 1
        if forces:
            _check_potential(locals())
        self.target, self.forces, self.pooling = target, forces, pooling
        self.radial_basis, self.smooth_cutoff, self.adsorbate_weight = radial_basis, smooth_cutoff, adsorbate_weight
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
            pooling=pooling if readout == "pooled" else None,
            node_attribute=node_attribute,
            readout_width=width,
            embedding_layers=embedding_layers,
            gate_activation=gate_activation,
            soft_edges=soft_edges,
            kernels=kernels,
            edge_frames=edge_frames,
            compile=compile,
        )
        hidden = self.network.irreps_hidden

        def vector_head() -> SteerableMLP:
            head = SteerableMLP([hidden, hidden, "1o"], attributes, gate_activation=gate_activation)
            if kernels:
                offer(head, edge_frames, compile)
            return head

        self.position_head = vector_head() if relaxed_position_head else None
        self.force_head = vector_head() if forces == "direct" else None

    def forward(self, batch: Any, return_features: bool = False) -> dict[str, Tensor]:
        """The normalised target `[systems]`, and as the settings have them, these with a row per atom.

        `displacement` in Å; `forces` and `energies`, normalised as the target is; `features` in e3nn's layout.
        Gradient forces come with `stress` `[systems, 9]`.
        """
        batch = self._with_graph(batch)
        vectors = self.edge_vectors(batch)
        if self.forces == "gradient":
            create_graph = self.training and torch.is_grad_enabled()
            return with_gradients(lambda v: self.outputs(batch, v, return_features), vectors, batch, create_graph)
        return self.outputs(batch, vectors, return_features)

    def outputs(
        self, batch: Any, vectors: Tensor, return_features: bool = False, masks: tuple[Tensor | None, ...] = ()
    ) -> dict[str, Tensor]:
        """All that needs no gradient, for these edge vectors. `masks` say which edges and nodes count."""
        x, graph = self.inputs(batch, vectors)
        for name, mask in zip(("edge_weights", "node_weights"), masks, strict=False):
            if mask is not None:
                weights: Any = mask.to(x.dtype) if getattr(graph, name) is None else getattr(graph, name) * mask
                graph = graph._replace(**{name: weights})
        values, features = self.network(x, graph, return_features=True)
        of_nodes = {"features": features.values} if return_features else {}
        if not self.network.pools:
            values, of_nodes["energies"] = self._sum_over_atoms(values.view(-1), graph)
        if self.position_head is not None:
            of_nodes["displacement"] = self.position_head(*features) * DISPLACEMENT_SCALE
        if self.force_head is not None:
            of_nodes["forces"] = self.force_head(*features)
        out = {self.target: values.view(-1)}
        for name, rows in of_nodes.items():  # atoms outside the graph get zeros
            out[name] = rows.new_zeros(batch["pos"].shape[0], *rows.shape[1:]).index_copy(0, batch["nodes"], rows)
        return out

    def _sum_over_atoms(self, values: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """Each system's value, and each atom's share of it."""
        assert graph.batch is not None
        zeros, weights = values.new_zeros(graph.num_graphs), graph.node_weights
        if self.pooling == "mean":
            weights = torch.ones_like(values) if weights is None else weights
            weights = weights / zeros.index_add(0, graph.batch, weights).index_select(0, graph.batch)
        shares = values if weights is None else values * weights
        return zeros.index_add(0, graph.batch, shares), shares

    def _with_graph(self, batch: Any) -> Any:
        """fairchem's own loaders bring no graph, or one made by another rule."""
        if "shifts" in batch:
            return batch
        positions = batch["pos"]
        structures = [self.input_rule.with_roles(structure) for structure in separate(batch)]
        tensors = collate(structures, self.input_rule, "float64" if positions.dtype == torch.float64 else "float32")
        moved = {name: tensor.to(positions.device) for name, tensor in tensors.items()}
        return {**moved, "pos": positions, "cell": batch["cell"].view(-1, 3, 3)}

    def edge_vectors(self, batch: Any) -> Tensor:
        """`[edges, 3]` in Å, from each receiver to its sender's image."""
        positions, systems = (batch[name].index_select(0, batch["nodes"]) for name in ("pos", "batch"))
        senders, receivers = batch["senders"], batch["receivers"]
        # Written without a matrix product, which autocast would round.
        images = (batch["shifts"][:, :, None] * batch["cell"].index_select(0, systems[receivers])).sum(1)
        return positions.index_select(0, senders) - positions.index_select(0, receivers) + images

    def inputs(self, batch: Any, vectors: Tensor | None = None) -> tuple[Tensor, Graph]:
        """Node features and the graph, from the tensors of `collate`."""
        systems, tags, numbers = (
            batch[name].index_select(0, batch["nodes"]) for name in ("batch", "tags", "atomic_numbers")
        )
        vectors = self.edge_vectors(batch) if vectors is None else vectors
        squares = vectors.square().sum(1)

        cutoff = self.input_rule.cutoff or 0.0
        scalars = gaussian_basis(squares.sqrt(), cutoff, self.radial_basis) if self.radial_basis else squares[:, None]
        edge_weights = envelope(squares.sqrt(), cutoff) if self.smooth_cutoff else None
        node_weights = None
        if self.adsorbate_weight != 1:
            node_weights = 1 + (self.adsorbate_weight - 1) * (tags == ADSORBATE_TAG).to(vectors.dtype)
        graph = Graph(
            batch["senders"],
            batch["receivers"],
            vectors,
            scalars,
            systems,
            batch["cell"].shape[0],
            None,
            edge_weights,
            node_weights,
        )
        return self._node_features(numbers, tags, vectors.dtype), graph._replace(ends_apart=True)

    def _node_features(self, numbers: Tensor, tags: Tensor, dtype: torch.dtype) -> Tensor:
        slots = self.element_slots[numbers]
        if self.element_embedding is not None:
            x = self.element_embedding(slots)
        else:
            x = (slots[:, None] == torch.arange(self.num_slots, device=slots.device)).to(dtype)
        return x if self.tag_embedding is None else torch.cat([x, self.tag_embedding(tags)], dim=1)


def _check_potential(settings: dict[str, Any]) -> None:
    if settings["needs_tags"] or settings["relaxed_position_head"] or settings["target"] != "energy":
        raise ValueError(
            "a force model predicts the energy of all atoms as they stand: it takes no tag_embedding, "
            "adsorbate_weight, skip_subsurface, relaxed_position_head or other target"
        )
    for key, (needed, reason) in _POTENTIAL.items() if settings["forces"] == "gradient" else ():
        if settings[key] != needed:
            raise ValueError(f"gradient forces need {key}: {json.dumps(needed)}, or else {reason}")
