"""The matrices that a message layer applies in an edge's frame, as layouts of its canonical
weights.
"""

from typing import NamedTuple

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor

from ...nn.attribute import coupling_basis
from ...nn.features import SCALAR, merged
from ...nn.linear import weight_blocks
from ..layout import Layout, constant, table

Spaces = tuple[Irreps, Irreps, Irreps]  # a layer's input, attribute and output


def fits_frames(irreps: Irreps) -> bool:
    """Other spaces have paths that mix +m with -m."""
    return [ir for _, ir in merged(irreps)] == [Irrep(l, (-1) ** l) for l in range(irreps.lmax + 1)]


def _tables(
    spaces: Spaces, scale: float, start: int
) -> tuple[dict[tuple[int, int], Tensor], Tensor, int]:
    """For a layer whose weight and bias begin at `start`: its tables, its bias's table, and where
    they end.

    There is a table for each (m, l_in), from that input to all outputs with l >= m.
    """
    irreps_in, irreps_attr, irreps_out = spaces
    pole = torch.zeros(irreps_attr.dim, dtype=torch.float64)
    for l in range(irreps_attr.lmax + 1):
        pole[l * l + l] = scale * (2 * l + 1) ** 0.5
    blocks = weight_blocks(irreps_in, irreps_attr, irreps_out)
    depth = max(block.paths for block in blocks)
    sizes = [*(block.size for block in blocks), irreps_out.count(SCALAR)]
    *spans, bias_span = torch.arange(start, start + sum(sizes)).split(sizes)
    sources_of = {
        (b.ir_in, b.ir_out): span.view(b.shape) for b, span in zip(blocks, spans, strict=True)
    }

    def piece(m: int, ir_in: Irrep, rows: int, ir_out: Irrep, columns: int) -> Tensor:
        entries = pole.new_zeros(2, depth, rows, columns)
        if (block_sources := sources_of.get((str(ir_in), str(ir_out)))) is not None:
            basis = coupling_basis(irreps_attr, ir_in, ir_out).to(pole)
            entries[:, : len(block_sources)] = table(
                block_sources, (pole @ basis[:, :, ir_out.l + m, ir_in.l + m])[:, None, None]
            )
        return entries

    tables = {
        (m, ir_in.l): torch.cat(
            [piece(m, ir_in, rows, ir, mul) for mul, ir in merged(irreps_out) if ir.l >= m], 3
        )
        for m in range(irreps_out.lmax + 1)
        for rows, ir_in in merged(irreps_in)
        if ir_in.l >= m
    }
    bias = pole.new_zeros(2, depth, 1, tables[0, 0].shape[3])
    bias[:, 0, 0, : len(bias_span)] = table(bias_span, 1.0)
    return tables, bias, start + sum(sizes)


class FrameWeights(NamedTuple):
    """A message MLP's matrices, or their gradients."""

    ends: dict[tuple[int, int], Tensor]  # the first layer's for f_i and f_j, per (m, l_in)
    edge: Tensor  # the first layer's for the edge scalars; the last row is the bias
    second: list[Tensor]  # per m, with the first gate's gains in them
    bias: Tensor | None  # the second layer's

    @classmethod
    def named(cls, orders: int, matrices: list[Tensor]) -> "FrameWeights":
        parts = [(m, l) for m in range(orders) for l in range(m, orders)]
        edge, *rest = matrices[len(parts) :]
        return cls(
            dict(zip(parts, matrices, strict=False)), edge, rest[:-1], rest[-1] if rest else None
        )


@constant
def frame_layout(
    spaces: tuple[Spaces, ...],
    hidden: Irreps,
    gains: tuple[float, ...],
    scale: float,
    per_node: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> Layout:
    """Of `FrameWeights`. With `per_node` the receiver's matrix lies beside the sender's, otherwise
    above it.
    """
    first, bias, end = _tables(spaces[0], scale, 0)
    ends = [entries[:, :, : 2 * hidden[l].mul] for (_, l), entries in first.items()]
    tables = [torch.cat(entries.chunk(2, dim=2), dim=3) for entries in ends] if per_node else ends
    tables.append(torch.cat([first[0, 0][:, :, 2 * hidden[0].mul :], bias], dim=2))
    if spaces[1:]:
        second, bias, _ = _tables(spaces[1], scale, end)
        for (_, l), entries in second.items():
            entries[1] *= gains[l]
        orders = range(len(gains))
        tables += [*(torch.cat([second[m, l] for l in orders[m:]], dim=2) for m in orders), bias]
    return Layout.of(tables, dtype, device)
