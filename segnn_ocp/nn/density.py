"""An embedding that resolves the angles between neighbours, by products of each node's neighbour
density.
"""

import math

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn
from torch.nn.functional import pad

from . import sphere
from .features import SCALAR, Features, merged
from .geometry import Geometry
from .graph import Surroundings
from .layers import LayerSpec
from .linear import full_precision


class DensityEmbedding(nn.Module):
    """Sums each node's `Surroundings` into functions on a sphere, and multiplies two and three of
    them.

    The density of node i is the sum over its neighbours j of R(r_ij, x_j) Y(u_ij), with harmonics Y
    up to `lmax`. Three linear maps turn it into a, b and c. The scalars are the orders' shares of
    a·b and of (ab)·c, which depend on pairs and on triples of neighbours. The other features are
    the matching orders of c and of ab. An edge only adds to a sum, so a long cutoff is cheap, and
    no work depends on how many kinds of node there are.

    Args:
        spec: the network's spaces. The hidden one may hold 0e, 1o, 2e and so on, up to `lmax`.
        irreps_in: scalars that say what kind each node is.
        cutoff: where a neighbour has faded out, in the unit of the edge vectors.
        lmax: the highest order of the harmonics.
        channels: of each of a, b and c.
        basis, radial_channels: the count of fixed functions of the distance, and of the learned
            ones R.
        neighbors: how many a node typically has, which sets the density's scale.

    >>> from functools import partial
    >>> from segnn_ocp.nn import SEGNN, Graph
    >>> density = partial(DensityEmbedding, cutoff=5.0)
    >>> network = SEGNN("2x0e", "8x0e+4x1o", "0e", num_layers=1, embedding=density)
    >>> graph = Graph(torch.tensor([1, 2]), torch.tensor([0, 0]), torch.randn(2, 3))
    >>> network(torch.randn(3, 2), graph).shape
    torch.Size([3, 1])
    """

    def __init__(
        self,
        spec: LayerSpec,
        irreps_in: Irreps,
        *,
        cutoff: float,
        lmax: int = 4,
        channels: int = 16,
        basis: int = 8,
        radial_channels: int = 16,
        neighbors: float = 20.0,
    ) -> None:
        super().__init__()
        if (
            irreps_in.count(SCALAR) != irreps_in.dim
            or not 1 <= lmax <= 6
            or min(channels, basis, radial_channels) < 1
        ):
            raise ValueError(
                "the density needs scalar inputs, an order from 1 to 6, and positive sizes"
            )
        if any(ir.l > lmax or ir.p != (-1) ** ir.l for _, ir in spec.hidden):
            raise ValueError(
                f"the density gives only 0e, 1o, 2e and so on up to l = {lmax}, not {spec.hidden}"
            )
        self.cutoff = cutoff
        self.lmax = lmax
        self.channels = channels
        self.neighbors = neighbors
        self.radial = nn.Parameter(torch.randn(radial_channels, basis) / basis**0.5)
        # The node's kind scales R where it is the neighbour and where it is the centre, and then a,
        # b and c.
        self._factor_sizes = [radial_channels, radial_channels, 3 * channels]
        self.factors = nn.Linear(irreps_in.dim, sum(self._factor_sizes), bias=False)
        self.mixing = nn.Parameter(
            torch.randn((lmax + 1) * radial_channels, 3 * channels) / (3 * radial_channels) ** 0.5
        )
        self.to_scalars = nn.Linear(
            irreps_in.dim + (2 * lmax + 3) * channels, spec.hidden.count(SCALAR)
        )
        self._orders = {str(ir): ir.l for _, ir in merged(spec.hidden) if ir.l}
        self.to_others = nn.ModuleDict(
            {
                name: nn.Linear(2 * channels, spec.hidden.count(name), bias=False)
                for name in self._orders
            }
        )
        orders = torch.tensor([l for l in range(lmax + 1) for _ in range(2 * l + 1)], device="cpu")
        axes, from_ridges = sphere.ridges(lmax)
        to_grid, from_grid = sphere.grid(lmax)
        constants = {
            "frequencies": torch.arange(1, basis + 1).to(axes)[:, None] * (math.pi / cutoff),
            "axes": axes,
            "from_ridges": from_ridges,
            "to_grid": to_grid,
            "from_grid": from_grid / (lmax + 1),
            "by_order": (orders == torch.arange(lmax + 1).to(orders)[:, None])
            / (2 * orders.double() + 1).sqrt(),
        }
        for name, exact in constants.items():
            # in two parts, so that a model made in float32 is exact in float64
            parts = torch.stack([exact.float().double(), exact - exact.float()]).to(self.radial)
            self.register_buffer(name, parts, persistent=False)
        self.register_buffer("orders", orders.to(self.radial.device), persistent=False)

    def _constant(self, name: str) -> Tensor:
        return getattr(self, name).sum(0)

    def forward(self, x: Features, geometry: Geometry) -> Features:
        """Scalars `[1, nodes, irreps_in.dim]` to `Features` of the hidden space."""
        kinds = x[SCALAR][0]
        around = geometry.surroundings
        if around is None:
            assert geometry.edge_attribute.directions is not None
            around = Surroundings(
                geometry.senders, geometry.receivers, geometry.edge_attribute.directions
            )
        with full_precision(self.radial):
            as_neighbor, as_centre, of_outputs = (1 + self.factors(kinds)).split(
                self._factor_sizes, dim=1
            )
            density = self.density(around, as_neighbor) * as_centre
            mixing = self.mixing.view(self.lmax + 1, -1, 3 * self.channels).index_select(
                0, self.orders
            )
            a, b, c = (torch.bmm(density, mixing) * of_outputs).chunk(3, dim=2)
            ab = self._along_components("from_grid", self._on_grid(a) * self._on_grid(b))
            shares = self._along_components("by_order", torch.cat([a * b, ab * c], dim=2))
            scalars = torch.cat([kinds, c[0], shares.transpose(0, 1).flatten(1)], dim=1)
            out = {SCALAR: self.to_scalars(scalars)[None]}
            for name, l in self._orders.items():
                components = slice(l * l, (l + 1) ** 2)
                out[name] = self.to_others[name](torch.cat([c[components], ab[components]], dim=2))
        return out

    def density(self, around: Surroundings, as_neighbor: Tensor) -> Tensor:
        """`[(lmax + 1)², nodes, radial_channels]`. `as_neighbor` has each node's factors for R."""
        nodes = as_neighbor.shape[0]
        vectors = around.vectors
        senders = around.senders
        if around.table is not None:
            # an empty place holds a neighbour at the cutoff, which adds nothing
            places = around.table.flatten()
            vectors = pad(vectors, (0, 0, 0, 1), value=self.cutoff).index_select(0, places)
            senders = pad(senders, (0, 1)).index_select(0, places)
        components = vectors.T.contiguous()  # torch is far faster along the edges than across them
        lengths = (components * components).sum(0).sqrt()
        ridge = torch.addmm(
            lengths.new_full((), sphere.RIDGE_OFFSET), self._constant("axes"), components / lengths
        )
        angular = _power(ridge, self.lmax)
        radial = (self.radial_basis(lengths).T @ self.radial.T) * as_neighbor.index_select(
            0, senders
        )
        if around.table is None:
            terms = angular.T[:, :, None] * radial[:, None, :]
            sums = terms.new_zeros(nodes, *terms.shape[1:]).index_add(0, around.receivers, terms)
        else:  # the same sum, as a matrix product for each node
            sums = torch.bmm(
                angular.unflatten(1, around.table.shape).transpose(0, 1),
                radial.unflatten(0, around.table.shape),
            )
        return self._along_components("from_ridges", sums.transpose(0, 1))

    def radial_basis(self, lengths: Tensor) -> Tensor:
        """`[edges]` to `[basis, edges]`: sin(n π r / cutoff) / r, fading out with zero slope at the
        cutoff.
        """
        fading = (1 - lengths * lengths / self.cutoff**2).clamp(min=0)
        return torch.sin(self._constant("frequencies") * lengths) * (
            fading * fading / lengths * (4 / self.neighbors**0.5)
        )

    def _on_grid(self, harmonics: Tensor) -> Tensor:
        return self._along_components("to_grid", harmonics)

    def _along_components(self, matrix: str, block: Tensor) -> Tensor:
        return (self._constant(matrix) @ block.flatten(1)).unflatten(1, block.shape[1:])


def _power(base: Tensor, exponent: int) -> Tensor:
    """By products, which are many times faster than torch's power beyond the third."""
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
