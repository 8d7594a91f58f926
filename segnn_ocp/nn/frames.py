"""Edge frames. Along the polar axis a product with harmonics keeps m, and is the same for ±m.

Features in a frame are one block per m = |m| >= 0, shaped `[1 or 2, edges, channels of all l >= m]`.
"""

from typing import NamedTuple

import torch
from e3nn.o3 import Irrep, Irreps, wigner_3j
from torch import Tensor

from .attribute import coupling_basis
from .features import constant, merged
from .linear import weight_blocks


def natural(l: int) -> Irrep:
    return Irrep(l, (-1) ** l)


def fits_frames(irreps: Irreps) -> bool:
    """Other spaces have paths that mix +m with -m."""
    return [ir for _, ir in merged(irreps)] == [natural(l) for l in range(irreps.lmax + 1)]


def order_span(m: int) -> slice:
    """Where ±m lies among components ordered 0, -1, +1, -2, +2, ..."""
    return slice(max(2 * m - 1, 0), 2 * m + 1)


def frame_rotations(directions: Tensor, lmax: int) -> list[Tensor]:
    """For each l, Wigner matrices `[2l+1 in frame order, edges, 2l+1]` that turn each edge to the pole."""
    x, y, z = directions.unbind(1)
    # An orthonormal basis with no singular direction (Duff et al. 2017); e3nn's pole is y.
    sign = torch.ones_like(y).copysign(y)
    a = -1 / (sign + y)
    b = x * z * a
    first = (sign + x * x * a, -x, b)
    third = (sign * b, -sign * z, 1 + sign * z * z * a)
    rotation = torch.stack([*first, x, y, z, *third], dim=1)
    matrices = [directions.new_ones(len(directions), 1), rotation]
    for l in range(2, lmax + 1):
        products = (matrices[-1][:, :, None] * rotation[:, None, :]).flatten(1)
        matrices.append(products @ _raise_order(l, directions.dtype, directions.device))
    return [
        matrix.view(-1, 2 * l + 1, 2 * l + 1).transpose(0, 1).index_select(0, _frame_order(l, x.device))
        for l, matrix in enumerate(matrices[: lmax + 1])
    ]


@constant
def _frame_order(l: int, device: torch.device) -> Tensor:
    return torch.tensor(sorted(range(2 * l + 1), key=lambda i: abs(i - l)), device=device)


@constant
def _raise_order(l: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Projects the Kronecker product of the Wigner matrices of l - 1 and 1 on that of l."""
    c = wigner_3j(l - 1, 1, l, dtype=torch.float64, device="cpu")
    return (torch.einsum("aim,bjn->abijmn", c, c) * (2 * l + 1)).flatten(0, 3).flatten(1).to(device, dtype)


class FrameWeights(NamedTuple):
    """The linear map from a layer's canonical weights to the matrices it applies in an edge's frame."""

    sources: Tensor  # [paths, entries]
    factors: Tensor  # [paths, entries]
    shapes: list[tuple[int, int]]

    def matrices(self, weight: Tensor) -> list[Tensor]:
        terms = weight.index_select(0, self.sources.view(-1)).view_as(self.factors).mul_(self.factors)
        return self.split(terms[0] if len(terms) == 1 else terms.sum(0))

    def split(self, entries: Tensor) -> list[Tensor]:
        pieces = entries.split([rows * columns for rows, columns in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def weight_gradient(self, entries: Tensor, weight: Tensor) -> Tensor:
        terms = (entries * self.factors).view(-1)
        return torch.zeros_like(weight).index_add_(0, self.sources.view(-1), terms)


_Table = tuple[Tensor, Tensor]  # sources and factors, each [paths, rows, columns]


def _tables(irreps_in: Irreps, irreps_attr: Irreps, irreps_out: Irreps, scale: float) -> dict[tuple[int, int], _Table]:
    """For each (m, l_in), the entries of the matrix from that input to all outputs with l >= m."""
    pole = torch.zeros(irreps_attr.dim, dtype=torch.float64)
    for l in range(irreps_attr.lmax + 1):
        pole[l * l + l] = scale * (2 * l + 1) ** 0.5
    blocks = weight_blocks(irreps_in, irreps_attr, irreps_out)
    depth = max(block.paths for block in blocks)
    spans = torch.arange(sum(b.size for b in blocks)).split([b.size for b in blocks])
    sources_of = {(b.ir_in, b.ir_out): span.view(b.shape) for b, span in zip(blocks, spans, strict=True)}

    def piece(m: int, ir_in: Irrep, rows: int, ir_out: Irrep, columns: int) -> _Table:
        sources = torch.zeros(depth, rows, columns, dtype=torch.long)
        factors = torch.zeros(depth, rows, columns, dtype=torch.float64)
        if (found := sources_of.get((ir_in, ir_out))) is not None:
            basis = coupling_basis(irreps_attr, ir_in, ir_out, pole.dtype, pole.device)
            sources[: len(found)] = found
            factors[: len(found)] = (pole @ basis[:, :, ir_out.l + m, ir_in.l + m])[:, None, None]
        return sources, factors

    return {
        (m, ir_in.l): _join([piece(m, ir_in, rows, ir, mul) for mul, ir in merged(irreps_out) if ir.l >= m], 2)
        for m in range(irreps_out.lmax + 1)
        for rows, ir_in in merged(irreps_in)
        if ir_in.l >= m
    }


def _join(tables: list[_Table], dim: int) -> _Table:
    return torch.cat([t[0] for t in tables], dim), torch.cat([t[1] for t in tables], dim)


def _pack(tables: list[_Table], dtype: torch.dtype, device: torch.device) -> FrameWeights:
    sources, factors = _join([(s.flatten(1), f.flatten(1)) for s, f in tables], 1)
    shapes = [(s.shape[1], s.shape[2]) for s, _ in tables]
    return FrameWeights(sources.to(device), factors.to(device, dtype), shapes)


@constant
def node_side_weights(
    irreps: tuple[Irreps, Irreps, Irreps], hidden: Irreps, scale: float, dtype: torch.dtype, device: torch.device
) -> FrameWeights:
    """For a first message layer: a matrix per (m, l), receiver beside sender; last, the edge scalars'."""
    tables = _tables(*irreps, scale)

    def both_sides(part: Tensor, l: int) -> Tensor:
        return torch.cat(part[:, : 2 * hidden[l].mul].chunk(2, dim=1), dim=2)

    per_node = [(both_sides(s, l), both_sides(f, l)) for (_, l), (s, f) in tables.items()]
    sources, factors = tables[0, 0]
    rest = slice(2 * hidden[0].mul, None)
    return _pack([*per_node, (sources[:, rest], factors[:, rest])], dtype, device)


@constant
def edge_side_weights(
    irreps: tuple[Irreps, Irreps, Irreps],
    gains: tuple[float, ...],
    scale: float,
    dtype: torch.dtype,
    device: torch.device,
) -> FrameWeights:
    """For a second message layer: a matrix per m, which also applies the first gate's gain per l."""
    tables = _tables(*irreps, scale)
    orders = range(len(gains))
    per_m = [_join([(tables[m, l][0], tables[m, l][1] * gains[l]) for l in orders[m:]], 1) for m in orders]
    return _pack(per_m, dtype, device)
