"""Cheap messages from as far as the density reaches, ahead of a layer's own."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...nn.features import SCALAR, VECTOR, Features
from ...nn.geometry import Geometry
from ...nn.graph import Surroundings
from ...nn.layers import LayerSpec, SEGNNLayer
from ...nn.linear import full_precision
from ..radial import envelope, gaussian_basis

_FIRST_SIZE = 0.3  # of the usual weights, so that a new layer is nearly an ordinary one


class _Pairs(NamedTuple):
    """What all layers share. With a table, each has a row for each of its places."""

    senders: Tensor
    radial: Tensor  # [pairs, basis]
    angular: Tensor  # [pairs, 4]: 1, and the direction


class FarLayer(SEGNNLayer):
    """Each atom first feels a potential and a field, as if the others carried learned charges.

    An atom has `channels` such charges, each with a learned function of the distance. The sum over
    the atoms is linear, so a pair costs a few multiplications and no network.
    """

    def __init__(
        self, spec: LayerSpec, *, cutoff: float, channels: int, basis: int, neighbors: float
    ) -> None:
        super().__init__(spec)
        if VECTOR not in spec.hidden:
            raise ValueError("far_channels needs vectors (1o) among the features")
        self.cutoff = cutoff
        self.scale = 4 / neighbors**0.5
        self.to_charges = nn.Linear(spec.hidden.count(SCALAR), channels)
        self.radial = nn.Linear(basis, channels, bias=False)
        self.from_potentials = nn.Linear(channels, spec.hidden.count(SCALAR), bias=False)
        self.from_fields = nn.Linear(channels, spec.hidden.count(VECTOR), bias=False)
        with torch.no_grad():
            self.from_potentials.weight *= _FIRST_SIZE
            self.from_fields.weight *= _FIRST_SIZE

    def forward(self, f_i: Features, geometry: Geometry) -> Features:
        with full_precision(f_i[SCALAR]):
            sums = self._sums(self.to_charges(f_i[SCALAR][0]), geometry).transpose(0, 1)
            scalars = f_i[SCALAR] + self.from_potentials(sums[:1])
            vectors = f_i[VECTOR] + self.from_fields(sums[1:])
        return super().forward({**f_i, SCALAR: scalars, VECTOR: vectors}, geometry)

    def _sums(self, charges: Tensor, geometry: Geometry) -> Tensor:
        """`[nodes, 4, channels]`: the potentials, and the fields' three components."""
        around = geometry.surroundings
        assert around is not None
        shared = geometry.edge_attribute.shared
        if "far" not in shared:
            shared["far"] = self._pairs(around)
        senders, radial, angular = shared["far"]
        terms = self.radial(radial) * charges.index_select(0, senders)
        if around.table is None:
            zeros = terms.new_zeros(charges.shape[0], 4, terms.shape[1])
            return zeros.index_add(0, around.receivers, angular[:, :, None] * terms[:, None])
        places = around.table.shape
        return torch.bmm(angular.unflatten(0, places).mT, terms.unflatten(0, places))

    def _pairs(self, around: Surroundings) -> _Pairs:
        senders, vectors = around.senders, around.vectors
        if around.table is not None:  # an empty place holds a neighbour beyond the cutoff
            places = around.table.flatten()
            senders = pad(senders, (0, 1)).index_select(0, places)
            vectors = pad(vectors, (0, 0, 0, 1), value=self.cutoff).index_select(0, places)
        lengths = vectors.square().sum(1).sqrt()
        fading = self.scale * envelope(lengths, self.cutoff)
        radial = gaussian_basis(lengths, self.cutoff, self.radial.in_features) * fading[:, None]
        return _Pairs(senders, radial, pad(vectors / lengths[:, None], (1, 0), value=1.0))
