"""A steerable attribute, and its Clebsch-Gordan contractions with features."""

from typing import NamedTuple

import torch
from e3nn.o3 import Irrep, Irreps, wigner_3j
from torch import Tensor


def coupling_basis(irreps: Irreps, ir_in: Irrep, ir_out: Irrep) -> Tensor:
    """`[irreps.dim, paths, 2 l_out + 1, 2 l_in + 1]` in float64: a path per attribute channel that
    couples.
    """
    paths = []
    for (mul, ir), span in zip(irreps, irreps.slices(), strict=True):
        if ir_out in ir_in * ir:
            coefficients = wigner_3j(ir_in.l, ir.l, ir_out.l, dtype=torch.float64, device="cpu")
            for start in range(span.start, span.start + mul * ir.dim, ir.dim):
                path = coefficients.new_zeros(irreps.dim, ir_out.dim, ir_in.dim)
                path[start : start + ir.dim] = coefficients.permute(1, 2, 0) * ir_out.dim**0.5
                paths.append(path)
    return torch.stack(paths, dim=1)


class Coupling(NamedTuple):
    """How an attribute takes one irrep to another: `[rows, paths, 2 l_out + 1, 2 l_in + 1]`.

    A lone path to, from or through a scalar only scales, and is `[components, rows, 1]`.
    """

    values: Tensor

    def spread(self, x: Tensor) -> Tensor:
        """Contract ahead of the weights: `[2 l_in + 1, rows, c]` to
        `[2 l_out + 1, rows, paths * c]`.
        """
        if self.values.ndim == 3:
            return (x * self.values).sum(0, keepdim=True)
        return torch.einsum("npoi,inc->onpc", self.values, x).flatten(2)

    def collect(self, x: Tensor, total: Tensor | None) -> Tensor:
        """Contract after the weights, onto `total`: `[2 l_in + 1, rows, paths * c]` to
        `[2 l_out + 1, rows, c]`.
        """
        if self.values.ndim == 3:
            return x * self.values if total is None else torch.addcmul(total, x, self.values)
        term = torch.einsum(
            "npoi,inpc->onc", self.values, x.unflatten(2, (self.values.shape[1], -1))
        )
        return term if total is None else total + term


class Attribute:
    """Attributes of rows, with what all the layers that they steer can share.

    Args:
        values: `[rows, irreps.dim]`, in e3nn's layout.
        constant: the first column's value, if that is a scalar and the same in all rows.
        directions: `[rows, 3]`, if the values are the harmonics of these vectors.
    """

    def __init__(
        self, values: Tensor, constant: float | None = None, directions: Tensor | None = None
    ) -> None:
        self.values = values
        self.constant = constant
        self.directions = directions
        self.shared: dict = {}

    def coupling(self, key: str, basis: Tensor, only_scales: bool) -> Coupling:
        """`basis` is `[2, ...]`: a `coupling_basis` as the sum of two parts."""
        if key not in self.shared:
            values = (self.values @ basis.sum(0).flatten(1)).unflatten(1, basis.shape[2:])
            if only_scales:
                factors = (
                    values[:, 0, 0, :1] if basis.shape[3] == basis.shape[4] else values.flatten(1)
                )
                values = factors.T.contiguous()[:, :, None]
            self.shared[key] = Coupling(values)
        return self.shared[key]
