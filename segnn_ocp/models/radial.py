"""Functions of an edge's length."""

import torch
from torch import Tensor


def gaussian_basis(lengths: Tensor, cutoff: float, count: int) -> Tensor:
    """`[edges]` in Å to `[edges, count]`: Gaussians from 0 to the cutoff, as wide as
    their spacing.
    """
    centres = torch.linspace(0, cutoff, count, dtype=lengths.dtype, device=lengths.device)
    # The clamp keeps far tails from becoming subnormal numbers, which are slow on CPUs.
    return torch.exp(
        -0.5 * ((lengths[:, None] - centres) * (count / cutoff)).square().clamp(max=50)
    )


def envelope(lengths: Tensor, cutoff: float) -> Tensor:
    """Falls from 1 at zero length to 0 at the cutoff, with zero slope at both ends."""
    return (1 - (lengths / cutoff).square()).clamp(min=0).square()
