"""SEGNN for atomic structures.

Its outputs are normalised; `models.trained` gives them their units.
"""

import json
from functools import partial
from typing import Any, Literal

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from ..nn import (
    SEGNN,
    DensityEmbedding,
    Graph,
    ScalarReadout,
    SteerableMLP,
    Surroundings,
    balanced_irreps,
)
from ..nn.gate import GateActivation
from ..nn.geometry import NodeAttribute
from ..nn.network import NormKind
from ..nn.readout import Pooling
from ..nn.seam import offer
from ..nn.sizing import Sizing
from ..structures.batch import InputRule, collate, separate
from ..structures.core import frozen
from ..structures.reach import presence
from ..structures.roles import RoleRule
from ..structures.structure import ADSORBATE, MAX_ATOMIC_NUMBER, SURFACE
from .gradients import with_gradients
from .parts import users_part
from .periodic_table import ElementProperties
from .radial import envelope, gaussian_basis
from .repulsion import RepulsiveCore
from .targets import FORCES, STRESS, Target, checked_targets, pool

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
    """Registered with fairchem as `segnn`. docs/reference/config.md describes the arguments."""

    element_slots: Tensor
    adsorbate_offsets: Tensor

    def __init__(
        self,
        *,
        cutoff: float | None = 5.0,
        message_cutoff: float | Literal["auto"] | None = None,
        num_layers: int = 7,
        width: int = 256,
        l_features: int = 1,
        l_attributes: int = 1,
        sizing: Sizing = "equal_dimension",
        irreps_hidden: str | None = None,
        layer: str = "segnn",
        layer_options: dict[str, Any] | None = None,
        embedding: str = "steerable",
        embedding_options: dict[str, Any] | None = None,
        density_order: int = 4,
        density_channels: int = 16,
        density_basis: int = 8,
        density_radial_channels: int = 16,
        repulsion: bool = False,
        fitted: dict[str, Any] | None = None,
        norm: NormKind | None = "instance",
        pooling: Pooling = "mean",
        readout: str = "pooled",
        readout_options: dict[str, Any] | None = None,
        node_attribute: NodeAttribute = "mean",
        forces: Literal["gradient", "direct"] | None = None,
        embedding_layers: int = 2,
        gate_activation: GateActivation = "sigmoid",
        soft_edges: bool = False,
        elements: list[int] | None = None,
        target: str | None = "energy",
        targets: dict[str, dict[str, Any]] | None = None,
        element_embedding: int = 0,
        element_properties: bool = False,
        radial_basis: int = 0,
        smooth_cutoff: bool = False,
        tag_embedding: bool = False,
        adsorbate_weight: float = 1.0,
        skip_subsurface: bool = False,
        adsorbate_reach: float | None = None,
        one_way: bool = False,
        # for checkpoints without the key; checking gives a config without it "geometry"
        roles: RoleRule = "legacy",
        relaxed_position_head: bool = False,
        kernels: bool = True,
        edge_frames: bool = True,
        compile: bool = False,
        otf_graph: bool = True,  # set by fairchem; stored edges are never used
    ) -> None:
        super().__init__()
        if cutoff is None and (
            radial_basis or smooth_cutoff or message_cutoff or embedding == "density"
        ):
            raise ValueError(
                "radial_basis, smooth_cutoff, message_cutoff and the density need a cutoff"
            )
        fitted = fitted or {}
        if message_cutoff == "auto":  # until training has fitted it
            message_cutoff = fitted.get("message_cutoff", 0.7 * (cutoff or 0))
        if message_cutoff is not None and not 0 < message_cutoff <= (cutoff or 0):
            raise ValueError("message_cutoff must be positive, and no longer than the cutoff")
        if repulsion and not forces:
            raise ValueError("repulsion needs a force model")
        if not (cutoff is None or 0 < cutoff < float("inf")) or not adsorbate_weight > 0:
            raise ValueError("cutoff and adsorbate_weight must be positive")
        if min(element_embedding, radial_basis, l_attributes) < 0:
            raise ValueError(
                "element_embedding, radial_basis and l_attributes must not be negative"
            )
        if elements and not all(1 <= z <= MAX_ATOMIC_NUMBER for z in elements):
            raise ValueError(f"elements must be atomic numbers from 1 to {MAX_ATOMIC_NUMBER}")
        if adsorbate_reach is not None and not (
            cutoff and 0 < adsorbate_reach < float("inf") and embedding != "density"
        ):
            raise ValueError(
                "adsorbate_reach must be positive, needs a cutoff, and does not go with the density"
            )
        if one_way and (
            adsorbate_reach
            or skip_subsurface
            or adsorbate_weight != 1
            or relaxed_position_head
            or norm
        ):
            raise ValueError(
                "one_way goes with no adsorbate_reach, skip_subsurface, adsorbate_weight, "
                "relaxed_position_head or norm"
            )
        self.is_around_adsorbate = adsorbate_reach is not None or one_way
        needs_tags = (
            tag_embedding or skip_subsurface or adsorbate_weight != 1 or self.is_around_adsorbate
        )
        own_embedding = users_part("embedding", embedding, embedding_options)
        own_readout = users_part("readout", readout, readout_options)
        pools = (
            readout == "pooled"
            if own_readout is None
            else getattr(own_readout.func, "pools", False)
        )
        if embedding == "density":
            own_embedding = partial(
                DensityEmbedding,
                cutoff=cutoff or 0,
                lmax=density_order,
                channels=density_channels,
                basis=density_basis,
                radial_channels=density_radial_channels,
                neighbors=fitted.get("neighbors", 20.0),
            )
        if readout == "scalars":
            own_readout = ScalarReadout
        if own_embedding is not None and embedding_layers != 2:
            raise ValueError("embedding_layers applies only to embedding: steerable")
        if forces and (needs_tags or relaxed_position_head or target != "energy"):
            raise ValueError(
                "a force model predicts the energy of all atoms as they stand: it takes no "
                "tag_embedding, adsorbate_weight, adsorbate_reach, one_way, skip_subsurface, "
                "relaxed_position_head or other target"
            )
        if forces == "gradient":
            _check_potential(
                smooth_cutoff=smooth_cutoff,
                node_attribute=node_attribute,
                norm=norm,
                readout="pooled" if pools else "per_atom",
                pooling=pooling,
            )
        if (repulsion and (pools or pooling != "sum")) or (message_cutoff and not smooth_cutoff):
            raise ValueError(
                "repulsion needs a sum over a read-out for each atom, and message_cutoff a "
                "smooth_cutoff"
            )
        self.targets = checked_targets(targets)
        _check_targets(
            target,
            self.targets,
            skip_subsurface or self.is_around_adsorbate,
            own_readout is not None,
        )
        self.target = target
        self.forces = forces
        self.pooling = pooling
        self.radial_basis = radial_basis
        self.smooth_cutoff = smooth_cutoff
        self.adsorbate_weight = adsorbate_weight
        self.input_rule = InputRule(
            cutoff=cutoff,
            needs_tags=needs_tags,
            elements=tuple(elements) if elements else None,
            skip_subsurface=skip_subsurface,
            roles=roles,
            message_cutoff=message_cutoff,
            tabulates=embedding == "density",
            closest=frozen(fitted.get("closest", {})) if repulsion else None,
            adsorbate_reach=adsorbate_reach,
            one_way=one_way,
        )
        self.core = (
            None if self.input_rule.closest is None else RepulsiveCore(self.input_rule.closest)
        )
        self.is_additive = (
            self.is_around_adsorbate and pooling == "sum" and not pools and bool(target)
        )
        # A constant for each adsorbate atom, by atomic number. It replaces the shift, which would
        # not add up.
        self.register_buffer(
            "adsorbate_offsets", torch.zeros(MAX_ATOMIC_NUMBER + 1) if self.is_additive else None
        )
        # in eV and eV/Å; whoever scales the outputs sets them
        self.output_units = {"energy": 1.0, "forces": 1.0}
        slots = torch.arange(MAX_ATOMIC_NUMBER + 1)
        if elements:
            slots[elements] = torch.arange(len(elements))
        self.register_buffer("element_slots", slots, persistent=False)
        self.num_slots = len(elements) if elements else ONE_HOT_SIZE
        self.element_embedding = (
            nn.Embedding(self.num_slots, element_embedding) if element_embedding else None
        )
        self.element_properties = (
            ElementProperties(element_embedding or self.num_slots) if element_properties else None
        )
        self.tag_embedding = nn.Embedding(3, TAG_CHANNELS) if tag_embedding else None

        attributes = Irreps.spherical_harmonics(l_attributes)
        self.network = SEGNN(
            f"{(element_embedding or self.num_slots) + (TAG_CHANNELS if tag_embedding else 0)}x0e",
            irreps_hidden or balanced_irreps(width, l_features, l_attributes, sizing),
            "0e" if target else "",
            num_layers=num_layers,
            irreps_edge_attr=attributes,
            num_edge_scalars=radial_basis or 1,
            layer=users_part("layer", layer, layer_options) or layer,  # type: ignore[arg-type]
            embedding=own_embedding,
            readout=own_readout,
            norm=norm,
            pooling=pooling if pools else None,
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

        def head(irreps: str) -> SteerableMLP:
            mlp = SteerableMLP(
                [hidden, hidden, irreps], attributes, gate_activation=gate_activation
            )
            if kernels:
                offer(mlp, edge_frames, compile)
            return mlp

        if any(kind.type == "vector" for kind in self.targets.values()) and not l_attributes:
            raise ValueError("a vector target needs l_attributes of 1 or more")
        self.position_head = head("1o") if relaxed_position_head else None
        self.force_head = head("1o") if forces == "direct" else None
        self.heads = nn.ModuleDict(
            {f"of_{name}": head(kind.irreps) for name, kind in self.targets.items()}
        )

    @property
    def is_local(self) -> bool:
        """Whether each output is a sum over atoms that see no further than their messages reach."""
        sums = all(target.pooling != "mean" for target in self.predicts.values())
        has_own_code = any(
            not type(part).__module__.startswith(("segnn_ocp.", "torch."))
            for part in self.modules()
        )
        # a piece would cut its weights short
        sums = sums and self.input_rule.adsorbate_reach is None
        return sums and not (
            has_own_code or (self.target and self.network.pools) or len(self.network.norms)
        )

    @property
    def predicts(self) -> dict[str, Target]:
        """Each output that has a physical unit, by its name."""
        found = {}
        if self.target:
            found[self.target] = Target(
                pooling=self.pooling, unit="eV" if self.target == "energy" else ""
            )
        if self.forces:
            found["forces"] = FORCES
        if self.forces == "gradient":
            found["stress"] = STRESS
        return found | self.targets

    def forward(
        self, batch: Any, return_features: bool = False, differentiable: bool = False
    ) -> dict[str, Tensor]:
        """The normalised target `[systems]`, and as the settings have them, these with a row per
        atom.

        `displacement` in Å; `forces` and `energies`, normalised as the target is; `features` in
        e3nn's layout. Gradient forces come with `stress` `[systems, 9]`, and are `differentiable`
        in training or if that is asked. Each of the further `targets` has a row per system or atom,
        and three columns if it is a vector.
        """
        batch = self._with_graph(batch)
        vectors = self.edge_vectors(batch)
        if self.forces == "gradient":
            create_graph = (self.training or differentiable) and torch.is_grad_enabled()
            return with_gradients(
                lambda v: self.outputs(batch, v, return_features), vectors, batch, create_graph
            )
        return self.outputs(batch, vectors, return_features)

    def outputs(
        self,
        batch: Any,
        vectors: Tensor,
        return_features: bool = False,
        masks: tuple[Tensor | None, ...] = (),
    ) -> dict[str, Tensor]:
        """All that needs no gradient, for these edge vectors.

        `masks` say which edges and which nodes count.
        """
        edge_mask, node_mask = (
            None if mask is None else mask.to(vectors.dtype)
            for mask in masks or (None, batch.get("counted"))
        )
        seen, walls = self._with_cores(batch, vectors)
        if edge_mask is not None and self.input_rule.tabulates:
            # the density knows no weights, but ends at the cutoff
            seen = seen + (1 - edge_mask[:, None]) * (1_000 + seen.abs())
        x, graph = self.inputs(batch, seen)
        graph = graph._replace(
            edge_weights=_product(graph.edge_weights, edge_mask),
            node_weights=_product(graph.node_weights, node_mask),
        )
        assert graph.batch is not None
        values, features = self.network(x, graph, return_features=True)
        out = {}
        of_nodes = {}
        if self.target:
            if not self.network.pools:
                values = values + walls["energies"][:, None] if walls else values
                if self.is_additive:
                    numbers, tags = (
                        batch[name].index_select(0, batch["nodes"])
                        for name in ("atomic_numbers", "tags")
                    )
                    values = (
                        values + (self.adsorbate_offsets[numbers] * (tags == ADSORBATE))[:, None]
                    )
                values, shares = pool(
                    values, graph.batch, graph.num_graphs, self.pooling, graph.node_weights
                )
                of_nodes["energies"] = shares.view(-1)
            out[self.target] = values.view(-1)
        shares_of = graph.node_weights if self.is_around_adsorbate else node_mask
        for name, target in self.targets.items():
            rows = self.heads[f"of_{name}"](*features)
            if target.pooling:
                out[name] = pool(rows, graph.batch, graph.num_graphs, target.pooling, shares_of)[
                    0
                ].squeeze(1)
            else:
                of_nodes[name] = rows.squeeze(1)
        if self.position_head is not None:
            of_nodes["displacement"] = self.position_head(*features) * DISPLACEMENT_SCALE
        if self.force_head is not None:
            of_nodes["forces"] = self.force_head(*features) + walls.get("forces", 0)
        if return_features:
            of_nodes["features"] = features.values
        for name, rows in of_nodes.items():  # atoms outside the graph get zeros
            if node_mask is not None and name != "energies":
                rows = rows * node_mask.view(-1, *[1] * (rows.ndim - 1))
            out[name] = rows.new_zeros(batch["pos"].shape[0], *rows.shape[1:]).index_copy(
                0, batch["nodes"], rows
            )
        return out

    def _with_cores(self, batch: Any, vectors: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The edge vectors that the network sees, and the repulsion's normalised `energies` and
        direct `forces`.
        """
        close = batch.get("close")
        if self.core is None or (close is not None and close.shape[0] == 0):
            return vectors, {}
        close = torch.arange(vectors.shape[0], device=vectors.device) if close is None else close
        numbers = batch["atomic_numbers"].index_select(0, batch["nodes"])
        own = vectors.index_select(0, close)
        receivers = batch["receivers"].index_select(0, close)
        senders = batch["senders"].index_select(0, close)
        elements = numbers.index_select(0, receivers), numbers.index_select(0, senders)
        energies = own.new_zeros(numbers.shape[0]).index_add(
            0, receivers, self.core.energies(own, *elements)
        )
        walls = {"energies": energies / self.output_units["energy"]}
        if self.forces == "direct":  # each edge has half of its pair's energy
            pulls = 2 * self.core.gradients(own, *elements) / self.output_units["forces"]
            walls["forces"] = own.new_zeros(numbers.shape[0], 3).index_add(0, receivers, pulls)
        return vectors.index_copy(0, close, self.core.as_seen(own, *elements)), walls

    def _with_graph(self, batch: Any) -> Any:
        """fairchem's own loaders bring no graph, or one made by another rule."""
        if "shifts" in batch:
            return batch
        positions = batch["pos"]
        structures = [self.input_rule.with_roles(structure) for structure in separate(batch)]
        tensors = collate(
            structures,
            self.input_rule,
            "float64" if positions.dtype == torch.float64 else "float32",
        )
        moved = {name: tensor.to(positions.device) for name, tensor in tensors.items()}
        return {**moved, "pos": positions, "cell": batch["cell"].view(-1, 3, 3)}

    def edge_vectors(self, batch: Any) -> Tensor:
        """`[edges, 3]` in Å, from each receiver to its sender's image."""
        positions, systems = (
            batch[name].index_select(0, batch["nodes"]) for name in ("pos", "batch")
        )
        senders = batch["senders"]
        receivers = batch["receivers"]
        # Written without a matrix product, which autocast would round.
        images = (
            batch["shifts"][:, :, None] * batch["cell"].index_select(0, systems[receivers])
        ).sum(1)
        return positions.index_select(0, senders) - positions.index_select(0, receivers) + images

    def inputs(self, batch: Any, vectors: Tensor | None = None) -> tuple[Tensor, Graph]:
        """Node features and the graph, from the tensors of `collate`."""
        systems, tags, numbers = (
            batch[name].index_select(0, batch["nodes"])
            for name in ("batch", "tags", "atomic_numbers")
        )
        vectors = self.edge_vectors(batch) if vectors is None else vectors
        senders = batch["senders"]
        receivers = batch["receivers"]
        surroundings = Surroundings(senders, receivers, vectors, batch.get("table"))
        present = None
        if self.input_rule.adsorbate_reach is not None:
            present = presence(
                vectors, senders, receivers, tags == ADSORBATE, self.input_rule.adsorbate_reach
            )
        if self.is_around_adsorbate:
            # which layer an atom is in depends on atoms beyond the reach
            tags = tags.clamp(min=SURFACE)
        if "near" in batch:
            senders, receivers, vectors = (
                column.index_select(0, batch["near"]) for column in surroundings[:3]
            )
        squares = vectors.square().sum(1)
        cutoff = self.input_rule.message_cutoff or self.input_rule.cutoff or 0.0
        scalars = (
            gaussian_basis(squares.sqrt(), cutoff, self.radial_basis)
            if self.radial_basis
            else squares[:, None]
        )
        edge_weights = envelope(squares.sqrt(), cutoff) if self.smooth_cutoff else None
        node_weights = (tags == ADSORBATE).to(vectors.dtype) if self.input_rule.one_way else None
        if self.adsorbate_weight != 1:
            node_weights = 1 + (self.adsorbate_weight - 1) * (tags == ADSORBATE_TAG).to(
                vectors.dtype
            )
        if present is not None:
            of_edges = (
                present.edges.index_select(0, batch["near"]) if "near" in batch else present.edges
            )
            edge_weights = _product(edge_weights, of_edges)
            node_weights = _product(node_weights, present.nodes / self.adsorbate_weight)
        graph = Graph(
            senders=senders,
            receivers=receivers,
            edge_vectors=vectors,
            edge_scalars=scalars,
            batch=systems,
            num_graphs=batch["cell"].shape[0],
            edge_weights=edge_weights,
            node_weights=node_weights,
            ends_apart=True,
            surroundings=surroundings,
        )
        return self._node_features(numbers, tags, vectors.dtype), graph

    def _node_features(self, numbers: Tensor, tags: Tensor, dtype: torch.dtype) -> Tensor:
        slots = self.element_slots[numbers]
        if self.element_embedding is not None:
            x = self.element_embedding(slots)
        else:
            x = (slots[:, None] == torch.arange(self.num_slots, device=slots.device)).to(dtype)
        if self.element_properties is not None:
            x = self.element_properties(numbers, x)
        return x if self.tag_embedding is None else torch.cat([x, self.tag_embedding(tags)], dim=1)


def _product(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return first * second


def _check_potential(**settings: Any) -> None:
    for key, (needed, reason) in _POTENTIAL.items():
        if settings[key] != needed:
            raise ValueError(f"gradient forces need {key}: {json.dumps(needed)}, or else {reason}")


def _check_targets(
    first: str | None, further: dict[str, Target], skips_atoms: bool, own_readout: bool
) -> None:
    if not first and not further:
        raise ValueError("it has nothing to predict: add a `targets` section to the config")
    if first in further:
        raise ValueError(
            f"{first} is its own target already; leave it out of targets, or set model.target to "
            "null"
        )
    if own_readout and not first:
        raise ValueError("a readout of your own gives model.target, which is null")
    if skips_atoms and any(target.level == "atom" for target in further.values()):
        raise ValueError(
            "a target for each atom needs all atoms in the graph: no skip_subsurface, "
            "adsorbate_reach or one_way"
        )
