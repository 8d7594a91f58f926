"""Component-major steerable features: one `[2l+1, rows, channels]` tensor per irrep."""

from collections import Counter
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor

Features = dict[Irrep, Tensor]
SCALAR, VECTOR = Irrep("0e"), Irrep("1o")
SCALAR_AND_VECTOR = Irreps("0e+1o")
T = TypeVar("T")


def constant(build: Callable[..., T]) -> Callable[..., T]:
    """Cache tensors per argument (dtype and device included), usable in any autograd mode.

    Unlike buffers they are never rounded by a cast to float32 and back.
    """

    @cache
    @wraps(build)
    def cached(*args: object) -> T:
        with torch.inference_mode(False):
            return build(*args)

    return cached


def merged(irreps: Irreps | str) -> Irreps:
    """The same space with each irrep listed once, by rising order."""
    channels: Counter[Irrep] = Counter()
    for mul, ir in Irreps(irreps):
        channels[ir] += mul
    order = sorted(channels, key=lambda ir: (ir.l, -ir.p))
    return Irreps([(channels[ir], ir) for ir in order if channels[ir]])


def concatenate(*parts: Features) -> Features:
    """The direct sum: channels of the same irrep side by side."""
    out = dict(parts[0])
    for part in parts[1:]:
        for ir, block in part.items():
            out[ir] = torch.cat([out[ir], block], dim=2) if ir in out else block
    return out


def add(first: Features, second: Features) -> Features:
    return {ir: block + second[ir] for ir, block in first.items()}


def select_rows(features: Features, rows: Tensor) -> Features:
    return {ir: block.index_select(1, rows) for ir, block in features.items()}


def sum_rows(block: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """Sum `[components, rows, channels]` over the rows of each group."""
    return block.new_zeros(block.shape[0], num_groups, block.shape[2]).index_add_(1, groups, block)


@cache
def _runs(irreps: Irreps) -> list[tuple[Irrep, int, int]]:
    """Each entry's irrep, channels and components; e3nn's own accessors are slow."""
    return [(ir, mul, ir.dim) for mul, ir in irreps if mul]


def from_flat(flat: Tensor, irreps: Irreps) -> Features:
    """Read e3nn's layout, `[rows, irreps.dim]`."""
    runs = _runs(irreps)
    widths = [channels * components for _, channels, components in runs]
    if flat.ndim != 2 or flat.shape[1] != sum(widths):
        raise ValueError(f"expected [rows, {irreps.dim}] for {irreps}, got {list(flat.shape)}")
    pieces = zip(runs, flat.split_with_sizes(widths, dim=1), strict=True)
    return concatenate(
        *({ir: piece.unflatten(1, shape).permute(2, 0, 1).contiguous()} for (ir, *shape), piece in pieces)
    )


def to_flat(features: Features, irreps: Irreps) -> Tensor:
    """Write e3nn's layout, `[rows, irreps.dim]`."""
    used: dict[Irrep, int] = {}
    pieces = []
    for ir, channels, _ in _runs(irreps):
        block, start = features[ir], used.get(ir, 0)
        pieces.append(
            (block if block.shape[2] == channels else block.narrow(2, start, channels)).permute(1, 2, 0).flatten(1)
        )
        used[ir] = start + channels
    return torch.cat(pieces, dim=1)
