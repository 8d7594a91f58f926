"""Functions of an edge's length."""

import torch
from torch import Tensor


def gaussian_basis(lengths: Tensor, cutoff: float, count: int) -> Tensor:
    """`[edges, count]`, for lengths in Å: Gaussians up to the cutoff, as wide as their spacing."""
    centres = torch.linspace(0, cutoff, count, dtype=lengths.dtype, device=lengths.device)
    in_widths = (lengths[:, None] - centres) * (count / cutoff)
    # The clamp keeps far tails from becoming subnormal numbers, which are slow on CPUs.
    return torch.exp(-0.5 * in_widths.square().clamp(max=50))


def envelope(lengths: Tensor, cutoff: float) -> Tensor:
    """Falls from 1 at zero length to 0 at the cutoff, with zero slope at both ends."""
    return (1 - (lengths / cutoff).square()).clamp(min=0).square()
