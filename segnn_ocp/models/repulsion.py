"""A wall between atoms that come closer than any did in training.

It is the screened nuclear repulsion of Ziegler, Biersack and Littmark (1985).
"""

import torch
from torch import Tensor, nn

from ..structures.batch import Batch
from ..structures.core import Closest, core_radii
from .radial import envelope

_COULOMB = 14.399645  # eV Å
_SCREENING_LENGTH = 0.46850  # Å
_SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))
_BLIND = 0.7  # the share of a core's radius below which the network sees no further change


class RepulsiveCore(nn.Module):
    """Inside a pair's core the repulsion fades in, and the network stops seeing the pair approach.

    So what the network would make up there cannot dig a hole beside the wall. Outside the core,
    nothing changes. The methods take edge vectors `[edges, 3]` in Å, and the atomic numbers of the
    edges' `first` and `second` ends.
    """

    radii: Tensor

    def __init__(self, closest: Closest) -> None:
        super().__init__()
        self.register_buffer("radii", torch.tensor(core_radii(closest)), persistent=False)

    def acting_on(self, batch: Batch, vectors: Tensor) -> "Repulsion | None":
        """None if the batch says that no pair is inside its core."""
        edges = batch.core_edges
        if edges is None:
            edges = torch.arange(vectors.shape[0], device=vectors.device)
        elif edges.shape[0] == 0:
            return None
        return Repulsion(self, batch, vectors, edges)

    def energies(self, vectors: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Half of each pair's energy in eV, since a pair has two edges."""
        lengths = vectors.square().sum(1).sqrt()
        charges = torch.stack([first, second]).to(vectors.dtype)
        reduced = lengths * (charges**0.23).sum(0) / _SCREENING_LENGTH
        screening = sum(share * torch.exp(-rate * reduced) for share, rate in _SCREENING)
        repulsion = _COULOMB * charges[0] * charges[1] / lengths * screening
        return repulsion * envelope(lengths / self.radii[first, second], 1.0) / 2

    def gradients(self, vectors: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Those of `energies`, `[edges, 3]` in eV/Å."""
        with torch.inference_mode(False), torch.enable_grad():
            moving = vectors.detach().clone().requires_grad_()
            energy = self.energies(moving, first.clone(), second.clone()).sum()
            return torch.autograd.grad(energy, moving)[0]

    def as_seen(self, vectors: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The vectors that the network gets.

        Their lengths' slope falls linearly from 1 to 0 inside the core.
        """
        lengths = vectors.square().sum(1).sqrt()
        radii = self.radii[first, second]
        width = (1 - _BLIND) * radii
        depth = (radii - lengths).clamp(min=0)
        slowed = torch.minimum(depth, width)
        return vectors * (1 + (depth - slowed + slowed * slowed / (2 * width)) / lengths)[:, None]


class Repulsion:
    """What a core does to one batch, of whose edges only the given ones may be close."""

    def __init__(self, core: RepulsiveCore, batch: Batch, vectors: Tensor, edges: Tensor) -> None:
        numbers = batch.node_numbers
        self.core = core
        self.node_count = numbers.shape[0]
        self.vectors = vectors
        self.edges = edges
        self.close_vectors = vectors[edges]
        self.receivers = batch.receivers[edges]
        self.elements = numbers[self.receivers], numbers[batch.senders[edges]]

    def vectors_as_seen(self) -> Tensor:
        """Of all edges."""
        seen = self.core.as_seen(self.close_vectors, *self.elements)
        return self.vectors.index_copy(0, self.edges, seen)

    def energies(self) -> Tensor:
        """`[nodes]` in eV."""
        of_edges = self.core.energies(self.close_vectors, *self.elements)
        return of_edges.new_zeros(self.node_count).index_add(0, self.receivers, of_edges)

    def forces(self) -> Tensor:
        """`[nodes, 3]` in eV/Å."""
        pulls = 2 * self.core.gradients(self.close_vectors, *self.elements)  # of a whole pair
        return pulls.new_zeros(self.node_count, 3).index_add(0, self.receivers, pulls)
