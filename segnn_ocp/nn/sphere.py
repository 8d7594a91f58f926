"""Constant matrices, in float64, between real spherical harmonics and two cheaper forms of a
function on the sphere.
"""

import math

import torch
from torch import Tensor

from .geometry import harmonics

RIDGE_OFFSET = 0.5


def quadrature(degree: int) -> tuple[Tensor, Tensor]:
    """Directions `[points, 3]` and weights `[points]` that average any polynomial of this degree
    exactly.
    """
    rings = degree // 2 + 1
    per_ring = degree + 1
    # The Gauss-Legendre nodes are the eigenvalues of the recurrence between Legendre's polynomials.
    steps = torch.arange(1, rings, dtype=torch.float64, device="cpu")
    recurrence = torch.diag(steps / (4 * steps**2 - 1).sqrt(), 1)
    heights, vectors = torch.linalg.eigh(recurrence + recurrence.T)
    angles = torch.arange(per_ring).to(heights) * (2 * math.pi / per_ring)
    weights = (vectors[0] ** 2 / per_ring).repeat_interleave(per_ring)
    return _directions(heights.repeat_interleave(per_ring), angles.repeat(rings)), weights


def _directions(heights: Tensor, angles: Tensor) -> Tensor:
    radii = (1 - heights**2).sqrt()
    return torch.stack([radii * angles.cos(), radii * angles.sin(), heights], dim=1)


def grid(lmax: int) -> tuple[Tensor, Tensor]:
    """From harmonics to values on a grid, `[points, (lmax + 1)²]`, and back.

    The way back is exact also for the product of two functions, which the grid multiplies point by
    point.
    """
    directions, weights = quadrature(3 * lmax)
    values = harmonics(directions, lmax, "component")
    return values, values.T * weights


def ridges(lmax: int) -> tuple[Tensor, Tensor]:
    """Axes `[count, 3]`, and the matrix `[(lmax + 1)², count]` from their ridge functions to the
    harmonics.

    The ridge function of an axis d is (RIDGE_OFFSET + d·u) to the power lmax. Enough of them span
    the harmonics of the direction u, and each takes a few operations where the harmonics take a
    hundred.
    """
    count = (lmax + 1) ** 2 + lmax + 3
    turns = torch.arange(count, dtype=torch.float64, device="cpu")
    spiral = _directions(1 - (2 * turns + 1) / count, turns * math.pi * (3 - 5**0.5))
    axes = spiral.float().double()  # so that a model in float32 holds them exactly
    directions, weights = quadrature(2 * lmax)
    overlaps = (
        (RIDGE_OFFSET + axes @ directions.T) ** lmax
        * weights
        @ harmonics(directions, lmax, "component")
    )
    return axes, torch.linalg.pinv(overlaps)
