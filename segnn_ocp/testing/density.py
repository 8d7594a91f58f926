"""The density embedding once more, from e3nn's harmonics and Wigner symbols, with no grid, ridges
or table.
"""

import copy
import math
from itertools import product

import torch
from e3nn import o3
from torch import Tensor, nn

from ..nn import DensityEmbedding, Graph


def _mean_of_three(l1: int, l2: int, l3: int, like: Tensor) -> Tensor:
    """Gaunt's coefficients: the mean over the sphere of the product of three harmonics."""
    symbols = o3.wigner_3j(l1, l2, l3, dtype=torch.float64).to(like)
    return symbols * symbols[l1, l2, l3] * math.sqrt((2 * l1 + 1) * (2 * l2 + 1) * (2 * l3 + 1))


class ReferenceDensity(nn.Module):
    """A plain copy of `source`, with the same weights under the same names.

    It answers in e3nn's layout.
    """

    def __init__(self, source: DensityEmbedding) -> None:
        super().__init__()
        self.cutoff = source.cutoff
        self.lmax = source.lmax
        self.neighbors = source.neighbors
        self.radial, self.mixing = (
            nn.Parameter(weight.detach().clone()) for weight in (source.radial, source.mixing)
        )
        self.factors, self.to_scalars, self.to_others = copy.deepcopy(
            (source.factors, source.to_scalars, source.to_others)
        )

    def forward(self, x: Tensor, graph: Graph) -> Tensor:
        orders = range(self.lmax + 1)
        a, b, c = zip(
            *(block.chunk(3, dim=1) for block in self._mixed_densities(x, graph)), strict=True
        )
        ab = [torch.zeros_like(block) for block in a]
        for l1, l2, l3 in product(orders, repeat=3):
            if abs(l1 - l2) <= l3 <= l1 + l2 and (l1 + l2 + l3) % 2 == 0:
                coupled = torch.einsum(
                    "ijk,nci,ncj->nck", _mean_of_three(l1, l2, l3, x), a[l1], b[l2]
                )
                ab[l3] = ab[l3] + coupled / (self.lmax + 1)
        scalars = [x, c[0][:, :, 0]]
        for l in orders:
            scalars += [
                (left[l] * right[l]).sum(2) / math.sqrt(2 * l + 1)
                for left, right in ((a, b), (ab, c))
            ]
        out = [self.to_scalars(torch.cat(scalars, dim=1))]
        for name, linear in self.to_others.items():
            l = o3.Irrep(name).l
            out.append(
                torch.einsum("oc,ncm->nom", linear.weight, torch.cat([c[l], ab[l]], dim=1)).flatten(
                    1
                )
            )
        return torch.cat(out, dim=1)

    def _mixed_densities(self, x: Tensor, graph: Graph) -> list[Tensor]:
        """`[nodes, 3 * channels, 2l + 1]` for each order."""
        j, i, vectors = (
            graph.surroundings or (graph.senders, graph.receivers, graph.edge_vectors)
        )[:3]
        count, basis = self.radial.shape
        as_neighbor, as_centre, of_outputs = (1 + self.factors(x)).tensor_split(
            [count, 2 * count], dim=1
        )
        r = vectors.norm(dim=1, keepdim=True)
        waves = torch.sin(torch.arange(1, basis + 1).to(r) * math.pi * r / self.cutoff) / r
        envelope = torch.where(r < self.cutoff, (1 - (r / self.cutoff) ** 2) ** 2, 0)
        radial = (
            4
            / math.sqrt(self.neighbors)
            * (waves * envelope)
            @ self.radial.T
            * as_neighbor[j]
            * as_centre[i]
        )
        blocks = []
        for l, mixing in enumerate(self.mixing.split(count)):
            harmonics = o3.spherical_harmonics(
                l, vectors, normalize=True, normalization="component"
            )
            terms = (radial @ mixing * of_outputs[i])[:, :, None] * harmonics[:, None, :]
            blocks.append(terms.new_zeros(len(x), *terms.shape[1:]).index_add(0, i, terms))
        return blocks
