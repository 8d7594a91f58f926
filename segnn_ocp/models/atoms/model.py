"""SEGNN for atomic structures. Its outputs are normalised; `models.trained` gives them units."""

from contextlib import nullcontext
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ...nn import Graph, Surroundings
from ...nn.gate import GateActivation
from ...nn.geometry import NodeAttribute
from ...nn.network import NodeFeatures, NormKind
from ...nn.readout import Pooling
from ...nn.sizing import Sizing
from ...structures.batch import Batch, InputRule, collate, separate
from ...structures.core import frozen
from ...structures.roles import RoleRule
from ...structures.scope import Scope, Weights, product
from ...structures.structure import ADSORBATE, MAX_ATOMIC_NUMBER
from ..charges import starting_charges
from ..gradients import Outputs, with_gradients
from ..periodic_table import ElementProperties
from ..repulsion import Repulsion, RepulsiveCore
from ..targets import FORCES, STRESS, Target, checked_targets, pool
from .combinations import check_combination
from .further import SharedHead, heads_for, irreps_of, values_of
from .heads import DISPLACEMENT_SCALE, Forces, Heads
from .inputs import TAG_CHANNELS, AtomInputs, EdgeInputs
from .network import Density, NetworkSettings
from .refining import moved
from .sites import Committee

_BEYOND_ANY_CUTOFF = 1_000  # Å


class AtomsSEGNN(nn.Module):
    """Registered with fairchem as `segnn`. docs/reference/config.md describes the arguments.

    The arguments are the keys of a config's `model`. Each belongs to one part, which checks it:
    the inputs (`AtomInputs` and `EdgeInputs`), the `Scope`, the `NetworkSettings` or the `Heads`.
    """

    element_slots: Tensor
    adsorbate_offsets: Tensor
    starting_charges: Tensor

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
        far_channels: int = 0,
        repulsion: bool = False,
        fitted: dict[str, Any] | None = None,
        norm: NormKind | None = "instance",
        pooling: Pooling = "mean",
        readout: str = "pooled",
        readout_options: dict[str, Any] | None = None,
        node_attribute: NodeAttribute = "mean",
        forces: Forces | None = None,
        embedding_layers: int = 2,
        gate_activation: GateActivation = "sigmoid",
        soft_edges: bool = False,
        dot_products: int = 0,
        elements: list[int] | None = None,
        target: str | None = "energy",
        targets: dict[str, dict[str, Any]] | None = None,
        shared_head: bool = False,
        unit_in_columns: bool = False,
        element_embedding: int = 0,
        element_properties: bool = False,
        radial_basis: int = 0,
        smooth_cutoff: bool = False,
        tag_embedding: bool = False,
        adsorbate_weight: float = 1.0,
        skip_subsurface: bool = False,
        adsorbate_reach: float | None = None,
        one_way: bool = False,
        sites: bool = False,
        committee: int = 1,
        # for checkpoints without the key; checking gives a config without it "geometry"
        roles: RoleRule = "legacy",
        relaxed_position_head: bool = False,
        refinements: int = 0,
        kernels: bool = True,
        edge_frames: bool = True,
        compile: bool = False,
        otf_graph: bool = True,  # set by fairchem; stored edges are never used
    ) -> None:
        super().__init__()
        fitted = fitted or {}
        if message_cutoff == "auto":  # the default serves until training has fitted it
            message_cutoff = fitted.get("message_cutoff", 0.7 * (cutoff or 0))
        self.atom_inputs = AtomInputs(
            elements=tuple(elements) if elements else None,
            element_embedding=element_embedding,
            element_properties=element_properties,
            tag_embedding=tag_embedding,
        )
        self.edge_inputs = EdgeInputs(cutoff, message_cutoff, radial_basis, smooth_cutoff)
        is_one_way = one_way or sites
        self.scope = Scope(skip_subsurface, adsorbate_weight, adsorbate_reach, is_one_way, roles)
        network = NetworkSettings(
            num_layers=num_layers,
            width=width,
            l_features=l_features,
            l_attributes=l_attributes,
            sizing=sizing,
            irreps_hidden=irreps_hidden,
            layer=layer,
            layer_options=layer_options,
            embedding=embedding,
            embedding_options=embedding_options,
            embedding_layers=embedding_layers,
            density=Density(
                order=density_order,
                channels=density_channels,
                basis=density_basis,
                radial_channels=density_radial_channels,
                neighbors=fitted.get("neighbors", 20.0),
            ),
            far_channels=far_channels,
            norm=norm,
            node_attribute=node_attribute,
            gate_activation=gate_activation,
            soft_edges=soft_edges,
            dot_products=dot_products,
            kernels=kernels,
            edge_frames=edge_frames,
            compile=compile,
        )
        heads = Heads(
            target=target,
            readout=readout,
            readout_options=readout_options,
            pooling=pooling,
            forces=forces,
            repulsion=repulsion,
            relaxed_position_head=relaxed_position_head,
            refinements=refinements,
            further_targets=checked_targets(targets),
            shared_head=shared_head,
            sites=sites,
            committee=committee,
        )
        check_combination(self.atom_inputs, self.edge_inputs, self.scope, network, heads)

        closest = frozen(fitted.get("closest", {})) if repulsion else None
        self.input_rule = InputRule(
            cutoff=cutoff,
            needs_tags=tag_embedding or self.scope.needs_roles,
            elements=self.atom_inputs.elements,
            skip_subsurface=skip_subsurface,
            roles=roles,
            message_cutoff=message_cutoff,
            tabulates=network.has_density,
            closest=closest,
            adsorbate_reach=adsorbate_reach,
            one_way=is_one_way,
            seat_layers=num_layers if sites else None,
            molecules_only=heads.needs_charges,
        )
        self.unit_in_columns = unit_in_columns
        self.far_channels = far_channels
        # Checkpoints depend on the names of these modules, and on their order.
        self.core = None if closest is None else RepulsiveCore(closest)
        self._build_embeddings(AtomInputs() if sites else self.atom_inputs)
        networks = [
            network.build(self.atom_inputs, self.edge_inputs, heads) for _ in range(committee)
        ]
        self.network = networks[0]
        self.committee = Committee(networks, self.atom_inputs.width) if sites else None
        self._build_heads(heads, network)

    def _build_embeddings(self, atoms: AtomInputs) -> None:
        self.register_buffer("element_slots", atoms.slots(), persistent=False)
        self.element_embedding: nn.Embedding | None = None
        self.element_properties: ElementProperties | None = None
        self.tag_embedding: nn.Embedding | None = None
        if atoms.element_embedding:
            self.element_embedding = nn.Embedding(atoms.slot_count, atoms.element_width)
        if atoms.element_properties:
            self.element_properties = ElementProperties(atoms.element_width)
        if atoms.tag_embedding:
            self.tag_embedding = nn.Embedding(3, TAG_CHANNELS)

    def _build_heads(self, heads: Heads, network: NetworkSettings) -> None:
        self.target = heads.target
        self.targets = heads.further_targets
        self.forces = heads.forces
        self.pooling = heads.pooling
        # What an output of 1 stands for, in its labels' unit. Whoever scales the outputs sets them.
        self.output_units = dict.fromkeys(["energy", "forces", *self.targets], 1.0)

        # The energies of distant adsorbates add up, which one shift for each system would spoil.
        # So each atom of an adsorbate gets a constant, by its atomic number.
        self.is_additive = self.is_around_adsorbate and heads.sums_atoms
        offsets = torch.zeros(MAX_ATOMIC_NUMBER + 1) if self.is_additive else None
        self.register_buffer("adsorbate_offsets", offsets)

        def head(irreps: str) -> nn.Module:
            return network.build_head(self.network, irreps)

        self.position_head = head("1o") if heads.relaxed_position_head else None
        self.refinements = heads.refinements if heads.relaxed_position_head else 0
        if self.position_head is not None and heads.refinements:
            # Data without relaxed positions leave it at zero, and then nothing moves.
            nn.init.zeros_(self.position_head.linears[-1].weight)
        self.force_head = head("1o") if heads.forces == "direct" else None
        self.heads = nn.ModuleDict()
        self.shared_head = None
        if heads.shared_head:
            hidden = network.build_head(self.network, None)
            self.shared_head = SharedHead(hidden, heads_for(self.targets))
        else:
            for name, counts in heads_for(self.targets).items():
                self.heads[name] = head(irreps_of(*counts))
        self.register_buffer("starting_charges", starting_charges(), persistent=False)

    @property
    def is_around_adsorbate(self) -> bool:
        return self.scope.is_around_adsorbate

    @property
    def adsorbate_weight(self) -> float:
        return self.scope.adsorbate_weight

    @property
    def radial_basis(self) -> int:
        return self.edge_inputs.radial_basis

    @property
    def smooth_cutoff(self) -> bool:
        return self.edge_inputs.smooth_cutoff

    @property
    def num_slots(self) -> int:
        return self.atom_inputs.slot_count

    @property
    def is_local(self) -> bool:
        """Whether each output is a sum over atoms that see no further than their messages reach."""
        is_no_sum = any(target.pooling not in (None, "sum") for target in self.predicts.values())
        mixes_all_atoms = bool(self.target and self.network.pools) or len(self.network.norms) > 0
        has_users_code = any(
            not type(part).__module__.startswith(("segnn_ocp.", "torch."))
            for part in self.modules()
        )
        # Weights and seats depend on further atoms. Their graphs leave the far ones out anyway.
        has_reach = self.scope.adsorbate_reach is not None or self.committee is not None
        is_global = is_no_sum or mixes_all_atoms or has_users_code
        return not (is_global or has_reach or self.refinements)

    @property
    def predicts(self) -> dict[str, Target]:
        """Each output that has a physical unit, by its name."""
        outputs = {}
        if self.target:
            unit = "eV" if self.target == "energy" else ""
            outputs[self.target] = Target(pooling=self.pooling, unit=unit)
        if self.forces:
            outputs["forces"] = FORCES
        if self.forces == "gradient":
            outputs["stress"] = STRESS
        return outputs | self.targets

    def forward(
        self, batch: Any, return_features: bool = False, differentiable: bool = False
    ) -> Outputs:
        """The normalised target `[systems]`, and whatever else the settings ask for.

        These have a row for each atom: `displacement` in Å; `forces` and `energies`, normalised as
        the target is; and `features` in e3nn's layout, with a force model's smooth `coordination`.
        Gradient forces come with `stress` `[systems, 9]`, and are `differentiable` in training or
        if that is asked. Each of the further `targets` has a row for each system or atom, and
        three columns if it is a vector.
        """
        batch = self._with_graph(Batch.of(batch))
        vectors = self.edge_vectors(batch)
        if self.forces != "gradient":
            return self.outputs(batch, vectors, return_features)

        def outputs_for(vectors: Tensor) -> Outputs:
            return self.outputs(batch, vectors, return_features)

        create_graph = (self.training or differentiable) and torch.is_grad_enabled()
        return with_gradients(outputs_for, vectors, batch, create_graph)

    def _with_graph(self, batch: Batch) -> Batch:
        """fairchem's own loaders bring no graph, or one that was made by another rule."""
        if batch.has_graph:
            return batch
        structures = [self.input_rule.with_roles(structure) for structure in separate(batch)]
        dtype = "float64" if batch.positions.dtype == torch.float64 else "float32"
        rebuilt = collate(structures, self.input_rule, dtype).to(batch.positions.device)
        # The caller may want gradients with respect to these very tensors.
        rebuilt.positions = batch.positions
        rebuilt.cells = batch.cells.view(-1, 3, 3)
        return rebuilt

    def edge_vectors(self, batch: Any) -> Tensor:
        """`[edges, 3]` in Å, from each receiver to its sender's image."""
        return Batch.of(batch).edge_vectors()

    def inputs(self, batch: Any, vectors: Tensor | None = None) -> tuple[Tensor, Graph]:
        """The network's two arguments: the nodes' features and the graph."""
        batch = Batch.of(batch)
        if vectors is None:
            vectors = self.edge_vectors(batch)
        tags = batch.node_tags
        senders = batch.senders
        receivers = batch.receivers
        surroundings = Surroundings(senders, receivers, vectors, batch.edge_table)
        edge_weights, node_weights = self.scope.weights(tags, senders, receivers, vectors)
        if batch.message_edges is not None:
            senders = senders.index_select(0, batch.message_edges)
            receivers = receivers.index_select(0, batch.message_edges)
            vectors = vectors.index_select(0, batch.message_edges)
            if edge_weights is not None:
                edge_weights = edge_weights.index_select(0, batch.message_edges)
        edge_scalars, fading = self.edge_inputs.describe(vectors)
        graph = Graph(
            senders=senders,
            receivers=receivers,
            edge_vectors=vectors,
            edge_scalars=edge_scalars,
            batch=batch.node_systems,
            num_graphs=batch.system_count,
            edge_weights=product(fading, edge_weights),
            node_weights=node_weights,
            ends_apart=True,
            surroundings=surroundings,
        )
        return self.node_features(batch.node_numbers, tags, vectors.dtype), graph

    def node_features(self, numbers: Tensor, tags: Tensor, dtype: torch.dtype) -> Tensor:
        slots = self.element_slots[numbers]
        if self.element_embedding is not None:
            features = self.element_embedding(slots)
        else:
            all_slots = torch.arange(self.num_slots, device=slots.device)
            features = (slots[:, None] == all_slots).to(dtype)
        if self.element_properties is not None:
            features = self.element_properties(numbers, features)
        if self.tag_embedding is not None:
            roles = self.tag_embedding(self.scope.tags_as_input(tags))
            features = torch.cat([features, roles], dim=1)
        return features

    def outputs(
        self,
        batch: Any,
        vectors: Tensor,
        return_features: bool = False,
        masks: tuple[Tensor | None, ...] = (),
    ) -> Outputs:
        """All outputs that are no gradients, for these edge vectors.

        `masks` say which edges and which nodes count.
        """
        batch = Batch.of(batch)
        if self.committee is not None:
            return self._site_outputs(self.committee, batch, vectors, return_features)
        masks = masks or Weights(nodes=batch.counted)
        counted = Weights(*(None if mask is None else mask.to(vectors.dtype) for mask in masks))
        repulsion = self.core.acting_on(batch, vectors) if self.core else None
        if repulsion:
            vectors = repulsion.vectors_as_seen()
        node_inputs, graph = self._counted_inputs(batch, vectors, counted)
        graph, moves = self._refined(node_inputs, graph, batch.get("refines"))
        values, features = self.network(node_inputs, graph, return_features=True)

        of_nodes = self._vector_heads(features, repulsion)
        if moves is not None:
            of_nodes["displacement"] = of_nodes["displacement"] + moves
        outputs = {}
        if self.target and self.network.pools:
            outputs[self.target] = values.view(-1)
        elif self.target:
            values = self._with_fixed_terms(values, batch, repulsion)
            totals, shares = _pooled(values, graph, self.pooling, graph.node_weights)
            outputs[self.target] = totals.view(-1)
            outputs["energies"] = _at_atoms(shares.view(-1), batch)
        pooling_weights = graph.node_weights if self.is_around_adsorbate else counted.nodes
        for name, values in self._further_targets(features, batch, pooling_weights).items():
            (of_nodes if self.targets[name].level == "atom" else outputs)[name] = values
        if return_features:
            of_nodes["features"] = features.values
            if self.forces:
                of_nodes["coordination"] = _coordination(graph, len(node_inputs))
        for name, values in of_nodes.items():
            outputs[name] = _at_atoms(values, batch, counted.nodes)
        return outputs

    def _refined(
        self, node_inputs: Tensor, start: Graph, in_training: Any
    ) -> tuple[Graph, Tensor | None]:
        """The graph after the refinements, and the nodes' moves in Å if there are any.

        Half the training steps make one, and the others teach the first pass. `in_training` says
        which this is; if it is None, chance decides.
        """
        count = self.refinements
        if count and self.training:
            count = int(torch.rand((), device="cpu") < 0.5 if in_training is None else in_training)
        graph, moves = start, None
        for _ in range(count):
            assert self.position_head is not None
            with torch.no_grad() if self.training else nullcontext():
                _, features = self.network(node_inputs, graph, return_features=True)
                step = self.position_head(*features) * DISPLACEMENT_SCALE
            moves = step if moves is None else moves + step
            graph = moved(start, moves, self.edge_inputs)
        return graph, moves

    def drop_idle_refinements(self) -> None:
        """They change nothing if the model never learned how atoms move."""
        if self.position_head is not None and not self.position_head.linears[-1].weight.any():
            self.refinements = 0

    def _further_targets(
        self, features: NodeFeatures, batch: Batch, weights: Tensor | None
    ) -> Outputs:
        if not self.targets:
            return {}
        from_heads = {name: head(*features) for name, head in self.heads.items()}
        if self.shared_head is not None:
            from_heads = self.shared_head(features)
        known = self.output_units, self.starting_charges
        return values_of(self.targets, from_heads, batch, weights, *known)

    def _site_outputs(
        self, committee: Committee, batch: Batch, vectors: Tensor, return_features: bool
    ) -> Outputs:
        """The features come with the members' `disagreement`, summed over a system's molecules."""
        by_member, features = committee(self.network, batch, vectors, self.edge_inputs)
        mean = by_member.mean(0)
        shares = self._with_fixed_terms(mean[:, None], batch, None)
        outputs = {"energy": _summed(shares, batch), "energies": _at_atoms(shares[:, 0], batch)}
        if return_features:
            deviations = (by_member - mean).detach().square().mean(0).sqrt()
            outputs["disagreement"] = _summed(deviations[:, None], batch)
            outputs["features"] = _at_atoms(features, batch)
        return outputs

    def _counted_inputs(
        self, batch: Batch, vectors: Tensor, counted: Weights
    ) -> tuple[Tensor, Graph]:
        if counted.edges is not None and self.input_rule.tabulates:
            # The density knows no weights, but it ends at the cutoff.
            is_left_out = 1 - counted.edges[:, None]
            vectors = vectors + is_left_out * (_BEYOND_ANY_CUTOFF + vectors.abs())
        node_inputs, graph = self.inputs(batch, vectors)
        return node_inputs, graph._replace(
            edge_weights=product(graph.edge_weights, counted.edges),
            node_weights=product(graph.node_weights, counted.nodes),
        )

    def _with_fixed_terms(
        self, values: Tensor, batch: Batch, repulsion: Repulsion | None
    ) -> Tensor:
        """Each node's value `[nodes, 1]`, plus the parts of it that are not learned."""
        if repulsion:
            values = values + (repulsion.energies() / self.output_units["energy"])[:, None]
        if self.is_additive:
            offsets = self.adsorbate_offsets[batch.node_numbers] * (batch.node_tags == ADSORBATE)
            values = values + offsets[:, None]
        return values

    def _vector_heads(self, features: NodeFeatures, repulsion: Repulsion | None) -> Outputs:
        """The `displacement` and the direct `forces`, each `[nodes, 3]`, if the model has them."""
        vectors = {}
        if self.position_head is not None:
            vectors["displacement"] = self.position_head(*features) * DISPLACEMENT_SCALE
        if self.force_head is not None:
            forces = self.force_head(*features)
            if repulsion:
                forces = forces + repulsion.forces() / self.output_units["forces"]
            vectors["forces"] = forces
        return vectors


def _pooled(
    values: Tensor, graph: Graph, pooling: Pooling, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    assert graph.batch is not None
    return pool(values, graph.batch, graph.num_graphs, pooling, weights)


def _coordination(graph: Graph, node_count: int) -> Tensor:
    """`[nodes, 1]`, the sum of the weights of each node's messages."""
    weights = graph.edge_weights
    if weights is None:
        weights = torch.ones_like(graph.edge_vectors[:, 0])
    return weights.new_zeros(node_count).index_add(0, graph.receivers, weights.detach())[:, None]


def _summed(of_nodes: Tensor, batch: Batch) -> Tensor:
    totals, _ = pool(of_nodes, batch.node_systems, batch.system_count, "sum", None)
    return totals.view(-1)


def _at_atoms(of_nodes: Tensor, batch: Batch, counted: Tensor | None = None) -> Tensor:
    """A row for each atom. It is zero for those that are outside the graph or not counted."""
    if counted is not None:
        of_nodes = of_nodes * counted.view(-1, *[1] * (of_nodes.ndim - 1))
    zeros = of_nodes.new_zeros(batch.positions.shape[0], *of_nodes.shape[1:])
    return zeros.index_copy_(0, batch.nodes, of_nodes)
