"""Scalars from the angles between a node's own features."""

import torch
from e3nn.o3 import Irreps
from torch import nn

from .features import SCALAR, Features, concatenate, merged
from .linear import full_precision


class DotProducts(nn.Module):
    """Appends dot products between learned mixtures of the vectors, and of each higher order.

    A steerable layer multiplies its vectors with an attribute and with gates, but never with each
    other. A dihedral angle follows from such a product, of one vector from each end of the bond.

    Args:
        channels: the count of products for each irrep other than the scalars.
    """

    def __init__(self, irreps_in: Irreps, channels: int) -> None:
        super().__init__()
        self.mixtures = nn.ModuleDict(
            {
                str(ir): nn.Linear(count, 2 * channels, bias=False)
                for count, ir in merged(irreps_in)
                if str(ir) != SCALAR
            }
        )
        if not self.mixtures:
            raise ValueError("dot_products needs vectors or higher orders among the features")
        self.irreps_out = irreps_in + Irreps([(len(self.mixtures) * channels, SCALAR)])

    def forward(self, f: Features) -> Features:
        products = []
        with full_precision(f[SCALAR]):
            for name, mixture in self.mixtures.items():
                left, right = mixture(f[name]).chunk(2, dim=2)
                products.append((left * right).sum(0, keepdim=True))
        return concatenate(f, {SCALAR: torch.cat(products, dim=2)})
