"""The model while it is trained: one network, and a constant for each source and adsorbate."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from segnn_ocp.models.atoms.sites import Pairs, SiteEnergy, graph_of
from segnn_ocp.plugin import AtomsSEGNN
from segnn_ocp.structures.batch import Batch
from segnn_ocp.structures.seats.graph import SeatedEdges, seated_edges
from segnn_ocp.structures.structure import ADSORBATE

from .samples import ON_SCALE, Constant, atoms_of
from .sources import ADSORBATES

_MOST_CONSTANTS = 256
_PACE = 2.0  # few batches hold any one source, so its constants must move faster than the weights
_ABOVE_BOUND = 0.1  # eV at the start, since abs() has no slope at zero


class ModelOfSources(AtomsSEGNN):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.constants = nn.Parameter(torch.zeros(_MOST_CONSTANTS))  # beyond their first guesses
        numbers, depths = zip(*map(atoms_of, ADSORBATES), strict=True)
        owners = np.repeat(np.arange(len(numbers)), list(map(len, numbers)))
        table = torch.tensor(np.stack([np.concatenate(numbers), np.concatenate(depths), owners]))
        self.register_buffer("adsorbate_atoms", table, persistent=False)

    @property
    def member(self) -> SiteEnergy:
        assert self.committee is not None
        (member,) = self.committee.members
        return member

    def _kinds(self) -> Tensor:
        numbers, depths, owners = self.adsorbate_atoms
        return self.member.kinds(numbers, depths, owners, len(ADSORBATES))

    def _at_seats(self, data: Any) -> tuple[Tensor, SeatedEdges]:
        """The network's features for each molecule."""
        batch = Batch.of(data)
        seated = seated_edges(batch, batch.edge_vectors())
        inputs = self.member.node_inputs(batch.node_numbers, batch.node_tags == ADSORBATE)
        _, features = self.network(inputs, graph_of(batch, seated, self.edge_inputs), True)
        return features.values.index_select(0, data.molecule_seats), seated

    def factors(self, data: Any) -> Tensor:
        """`[molecules, factors]`, which a kind's weights turn into an energy."""
        features, _ = self._at_seats(data)
        return self.member.factors(features[:, : self.member.feature_width])

    def forward(self, data: Any, *_: Any) -> dict[str, Tensor]:
        """Each system's energy as its source would give it, for a batch of `metal_surfaces`."""
        features, seated = self._at_seats(data)
        numbers, _, owners = self.adsorbate_atoms
        kinds = self._kinds()
        offsets = kinds.new_zeros(len(kinds)).index_add(0, owners, self.adsorbate_offsets[numbers])
        lengths = seated.lengths[data.molecule_pair_edges]
        pairs = Pairs(data.molecule_pair_senders, data.molecule_pair_receivers, lengths)
        adsorbates = data.molecule_adsorbates
        energies = self.member(features, kinds.index_select(0, adsorbates), pairs)
        rows = data.molecule_constants
        learned = _PACE * self.constants[rows]
        # A saddle's guess is its lower bound.
        learned = (learned + _ABOVE_BOUND).abs().where(data.are_saddles[rows], learned)
        constants = (data.guesses[rows] + learned) * (rows > 0)
        energies = energies + offsets[adsorbates] + constants
        totals = energies.new_zeros(len(data.energy))
        return {"energy": totals.index_add(0, data.molecule_systems, energies)}

    @torch.no_grad()
    def move_onto_scale(self, guesses: dict[Constant, float]) -> None:
        """Makes the constants of the sources that set the scale a part of the weights.

        Training cannot do without them: a few energies do not move an adsorbate's scale against
        the hundreds of another source, whose own constant makes up for any error in it.
        """
        for row, ((source, adsorbate, _), guess) in enumerate(guesses.items(), start=1):
            if source == ON_SCALE:
                self.add_to_kind(adsorbate, 0.0, float(_PACE * self.constants[row] + guess))

    @torch.no_grad()
    def add_to_kind(self, adsorbate: str, weights: Tensor | float, constant: float) -> None:
        """All other kinds stay as they are, since the last layer has more inputs than kinds.

        The trained first layer is so nearly linear that the last would need weights in the
        thousands, which no fine-tuning survives. So a random one takes its place.
        """
        first, activation, last = mlp = self.member.weights.mlp
        kinds = self._kinds()
        wanted = mlp(kinds).double()
        wanted[ADSORBATES.index(adsorbate), :-1] += weights
        wanted[ADSORBATES.index(adsorbate), -1] += constant
        first.weight.normal_(generator=torch.Generator().manual_seed(0))
        last.weight.copy_((torch.linalg.pinv(activation(first(kinds)).double()) @ wanted).T)
