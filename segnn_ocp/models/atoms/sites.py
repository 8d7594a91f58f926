"""`sites: true`: a molecule's energy from its kind and its seat, and from the molecules near it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...nn import SEGNN, Graph, Surroundings
from ...nn.features import SCALAR
from ...structures.seats.edges import Edges
from ...structures.seats.graph import INTERACTION_RANGE, SeatedEdges, are_seated, seated_edges
from ...structures.seats.molecules import DEEPEST
from ...structures.seats.sizes import USUAL_RADIUS
from ...structures.structure import ADSORBATE, MAX_ATOMIC_NUMBER
from ...structures.tensors import Batch
from ..periodic_table import ElementProperties
from ..radial import envelope
from .inputs import EdgeInputs

_ELEMENTS = MAX_ATOMIC_NUMBER + 1
_BEYOND_ANY_CUTOFF = 1_000  # Å
_FACTORS = 32


class Pairs(NamedTuple):
    """Of molecules, each pair in both directions, and a molecule with each of its images."""

    senders: Tensor
    receivers: Tensor
    lengths: Tensor  # Å between the seats; one beyond `INTERACTION_RANGE` has no effect


class SiteEnergy(nn.Module):
    """What goes into one network, and what becomes of its features.

    A seat's features become a few factors, which all molecules share. A molecule's kind gives the
    weights of these factors, so a molecule with few data follows those with many.
    """

    def __init__(self, element_width: int, feature_width: int) -> None:
        super().__init__()
        self.feature_width = feature_width
        self.properties = ElementProperties(element_width)
        # These start at zero, so that an element that training lacks follows the periodic table.
        self.elements = nn.Parameter(torch.zeros(_ELEMENTS * element_width))
        self.parts = nn.Parameter(torch.zeros((DEEPEST + 1) * _ELEMENTS * _FACTORS))
        self.seat = nn.Parameter(torch.randn(element_width))
        self.factors = _Residual(feature_width, feature_width, _FACTORS)
        self.weights = _Residual(_FACTORS, 2 * _FACTORS, _FACTORS + 1)
        self.crowding = nn.Sequential(
            nn.Linear(2 * _FACTORS, _FACTORS), nn.SiLU(), nn.Linear(_FACTORS, 2)
        )
        self.log_decay_length = nn.Parameter(torch.zeros(()))

    def node_inputs(self, numbers: Tensor, is_adsorbate: Tensor) -> Tensor:
        own = self.elements.view(_ELEMENTS, -1).index_select(0, numbers)
        return torch.where(is_adsorbate[:, None], self.seat, self.properties(numbers, own))

    def kinds(self, numbers: Tensor, depths: Tensor, molecules: Tensor, count: int) -> Tensor:
        """`[count, factors]`, from each atom's element, its depth and its molecule's row."""
        parts = self.parts.view(-1, _FACTORS).index_select(0, depths * _ELEMENTS + numbers)
        return parts.new_zeros(count, _FACTORS).index_add(0, molecules, parts)

    def forward(self, features: Tensor, kinds: Tensor, pairs: Pairs) -> Tensor:
        """`[molecules]`, from a row of the network's features and a kind for each."""
        factors = self.factors(features[:, : self.feature_width])  # the scalars come first
        weights, constants = self.weights(kinds).split([_FACTORS, 1], dim=1)
        alone = (factors * weights).sum(1) + constants[:, 0]
        return alone + self._interactions(self.crowding(torch.cat([factors, kinds], 1)), pairs)

    def _interactions(self, crowding: Tensor, pairs: Pairs) -> Tensor:
        """Each molecule presses on the others by its size.

        The energy rises with that pressure, and the first neighbours may count more or less.
        """
        sizes = nn.functional.softplus(crowding[:, 0])
        decay_length = (0.3 * self.log_decay_length.tanh()).exp()  # Å
        fading = ((2 * USUAL_RADIUS - pairs.lengths) / decay_length).clamp(min=-20).exp()
        pushes = fading * envelope(pairs.lengths, INTERACTION_RANGE) * sizes[pairs.senders]
        pressure = torch.zeros_like(sizes).index_add(0, pairs.receivers, pushes)
        has_neighbour = pressure.square() / (0.2 + pressure.square())
        return 0.4 * sizes * pressure + crowding[:, 1] * has_neighbour


class _Residual(nn.Module):
    """A linear map, and an MLP beside it."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        self.mlp = nn.Sequential(
            nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs, bias=False)
        )

    def forward(self, values: Tensor) -> Tensor:
        return self.linear(values) + self.mlp(values)


class Committee(nn.Module):
    """Networks that were trained apart. The model's own `network` is the first of them."""

    def __init__(self, networks: Sequence[SEGNN], element_width: int) -> None:
        super().__init__()
        scalar_count = networks[0].irreps_hidden.count(SCALAR)
        self.further_networks = nn.ModuleList(networks[1:])
        self.members = nn.ModuleList(SiteEnergy(element_width, scalar_count) for _ in networks)

    def forward(
        self, first: SEGNN, batch: Batch, vectors: Tensor, edge_inputs: EdgeInputs
    ) -> tuple[Tensor, Tensor]:
        """Each member's energies `[members, nodes]`, which lie on the anchors; and for each node
        the first network's features of its anchor.
        """
        seated = seated_edges(batch, vectors)
        graph = graph_of(batch, seated, edge_inputs)
        numbers = batch.node_numbers
        is_adsorbate = batch.node_tags == ADSORBATE
        lengths = seated.lengths.where(seated.between_seats, INTERACTION_RANGE)
        pairs = Pairs(batch.senders, batch.receivers, lengths)
        energies = []
        features = []
        for network, member in zip([first, *self.further_networks], self.members, strict=True):
            _, encoded = network(member.node_inputs(numbers, is_adsorbate), graph, True)
            kinds = member.kinds(numbers, batch.depths, batch.anchors, numbers.shape[0])
            energies.append(member(encoded.values, kinds, pairs) * are_seated(batch))
            features.append(encoded.values)
        # The other atoms have lost neighbours that no seat depends on.
        of_anchors = features[0].index_select(0, batch.anchors) * is_adsorbate[:, None]
        return torch.stack(energies), of_anchors


def graph_of(batch: Batch, seated: SeatedEdges, edge_inputs: EdgeInputs) -> Graph:
    """Only the support sends. All other edges are made too long to count."""
    vectors = seated.scaled.where(seated.from_support[:, None], _BEYOND_ANY_CUTOFF)
    edges = Edges(batch.senders, batch.receivers, vectors, batch.nodes.shape[0])
    messages = edges if batch.message_edges is None else edges.only(batch.message_edges)
    scalars, fading = edge_inputs.describe(messages.vectors)
    return Graph(
        senders=messages.senders,
        receivers=messages.receivers,
        edge_vectors=messages.vectors,
        edge_scalars=scalars,
        edge_weights=fading,
        ends_apart=True,
        surroundings=Surroundings(edges.senders, edges.receivers, vectors, batch.edge_table),
    )
