"""The matrices that a message layer applies in an edge's frame, as layouts of its canonical weights."""

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor

from ..attribute import coupling_basis
from ..features import constant, merged
from ..layout import Layout, table
from ..linear import weight_blocks

Spaces = tuple[Irreps, Irreps, Irreps]  # a layer's input, attribute and output


def fits_frames(irreps: Irreps) -> bool:
    """Other spaces have paths that mix +m with -m."""
    return [ir for _, ir in merged(irreps)] == [Irrep(l, (-1) ** l) for l in range(irreps.lmax + 1)]


def _tables(irreps_in: Irreps, irreps_attr: Irreps, irreps_out: Irreps, scale: float) -> dict[tuple[int, int], Tensor]:
    """For each (m, l_in), the entries of the matrix from that input to all outputs with l >= m."""
    pole = torch.zeros(irreps_attr.dim, dtype=torch.float64)
    for l in range(irreps_attr.lmax + 1):
        pole[l * l + l] = scale * (2 * l + 1) ** 0.5
    blocks = weight_blocks(irreps_in, irreps_attr, irreps_out)
    depth = max(block.paths for block in blocks)
    spans = torch.arange(sum(b.size for b in blocks)).split([b.size for b in blocks])
    sources_of = {(b.ir_in, b.ir_out): span.view(b.shape) for b, span in zip(blocks, spans, strict=True)}

    def piece(m: int, ir_in: Irrep, rows: int, ir_out: Irrep, columns: int) -> Tensor:
        entries = pole.new_zeros(2, depth, rows, columns)
        if (found := sources_of.get((ir_in, ir_out))) is not None:
            basis = coupling_basis(irreps_attr, ir_in, ir_out, pole.dtype, pole.device)
            entries[:, : len(found)] = table(found, (pole @ basis[:, :, ir_out.l + m, ir_in.l + m])[:, None, None])
        return entries

    return {
        (m, ir_in.l): torch.cat([piece(m, ir_in, rows, ir, mul) for mul, ir in merged(irreps_out) if ir.l >= m], 3)
        for m in range(irreps_out.lmax + 1)
        for rows, ir_in in merged(irreps_in)
        if ir_in.l >= m
    }


@constant
def node_side_weights(spaces: Spaces, hidden: Irreps, scale: float, dtype: torch.dtype, device: torch.device) -> Layout:
    """For a first message layer: a matrix per (m, l), receiver beside sender; last, the edge scalars'."""
    tables = _tables(*spaces, scale)
    per_node = [torch.cat(t[:, :, : 2 * hidden[l].mul].chunk(2, dim=2), dim=3) for (_, l), t in tables.items()]
    return Layout.of([*per_node, tables[0, 0][:, :, 2 * hidden[0].mul :]], dtype, device)


@constant
def edge_side_weights(
    spaces: Spaces, gains: tuple[float, ...], scale: float, dtype: torch.dtype, device: torch.device
) -> Layout:
    """For a second message layer: a matrix per m, which also applies the first gate's gain per l."""
    tables = _tables(*spaces, scale)
    for (_, l), entries in tables.items():
        entries[1] *= gains[l]
    orders = range(len(gains))
    return Layout.of([torch.cat([tables[m, l] for l in orders[m:]], 2) for m in orders], dtype, device)
