"""A wall between atoms that come closer than any did in training: the screened nuclear repulsion of
ZBL.
"""

import torch
from torch import Tensor, nn

from ..structures.core import Closest, core_radii
from .radial import envelope

# Ziegler, Biersack and Littmark (1985)
_COULOMB = 14.399645  # eV Å
_SCREENING_LENGTH = 0.46850  # Å
_SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))
_BLIND = 0.7  # the share of a core's radius below which the network sees no further change


class RepulsiveCore(nn.Module):
    """Inside a pair's core the repulsion fades in, and the distance that the network sees comes to
    a stop.

    So what the network would make up there cannot dig a hole beside the wall. Outside, nothing
    changes.
    """

    radii: Tensor

    def __init__(self, closest: Closest) -> None:
        super().__init__()
        self.register_buffer("radii", torch.tensor(core_radii(closest)), persistent=False)

    def energies(self, vectors: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Half of each pair's energy in eV, for edge vectors `[edges, 3]` in Å and the atomic
        numbers of their ends.
        """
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
            return torch.autograd.grad(
                self.energies(moving, first.clone(), second.clone()).sum(), moving
            )[0]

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
