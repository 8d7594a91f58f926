"""Steerable features: for each irrep, by its name such as "1o", one `[2l+1, rows, channels]`
tensor.

Weights mix only channels and contractions only components, so in this layout no layer transposes.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor

Features = dict[str, Tensor]
Either = TypeVar("Either", Tensor, Features)  # a module answers e3nn's flat layout in kind
Runs = list[tuple[str, int, int]]  # of a flat tensor: each entry's irrep, channels and components
SCALAR = "0e"
VECTOR = "1o"


def merged(irreps: Irreps | str) -> Irreps:
    """The same space with each irrep listed once, by rising order."""
    channels: Counter[Irrep] = Counter()
    for mul, ir in Irreps(irreps):
        channels[ir] += mul
    order = sorted(channels, key=lambda ir: (ir.l, -ir.p))
    return Irreps([(channels[ir], ir) for ir in order if channels[ir]])


def runs_of(irreps: Irreps | str) -> Runs:
    """Plain values, since `torch.compile` cannot trace e3nn's classes."""
    return [(str(ir), mul, ir.dim) for mul, ir in Irreps(irreps) if mul]


def from_flat(flat: Tensor, runs: Runs) -> Features:
    """Read e3nn's layout, `[rows, irreps.dim]`."""
    widths = [channels * components for _, channels, components in runs]
    if flat.ndim != 2 or flat.shape[1] != sum(widths):
        irreps = "+".join(f"{channels}x{name}" for name, channels, _ in runs)
        raise ValueError(f"expected [rows, {sum(widths)}] for {irreps}, got {list(flat.shape)}")
    pieces = flat.split(widths, dim=1)
    return concatenate(
        *[
            {run[0]: pieces[n].unflatten(1, run[1:]).permute(2, 0, 1).contiguous()}
            for n, run in enumerate(runs)
        ]
    )


def to_flat(features: Features, runs: Runs) -> Tensor:
    """Write e3nn's layout, `[rows, irreps.dim]`."""
    used: dict[str, int] = {}
    pieces = []
    for name, channels, _ in runs:
        block = features[name]
        start = used.get(name, 0)
        block = block if block.shape[2] == channels else block.narrow(2, start, channels)
        pieces.append(block.permute(1, 2, 0).flatten(1))
        used[name] = start + channels
    return torch.cat(pieces, dim=1)


def concatenate(*parts: Features) -> Features:
    """The direct sum: channels of the same irrep side by side."""
    out = dict(parts[0])
    for part in parts[1:]:
        for name, block in part.items():
            out[name] = torch.cat([out[name], block], dim=2) if name in out else block
    return out


def add(first: Features, second: Features) -> Features:
    return {name: block + second[name] for name, block in first.items()}


def _per_component(rows: Tensor, components: int, num_rows: int) -> Tensor:
    """Rows of the flattened block, since torch gathers and sums fastest along the first axis."""
    return (
        rows
        if components == 1
        else (rows + num_rows * torch.arange(components, device=rows.device)[:, None]).ravel()
    )


def select_rows(block: Tensor, rows: Tensor) -> Tensor:
    """`block[:, rows]`."""
    components, count, channels = block.shape
    selected = block.flatten(0, 1).index_select(0, _per_component(rows, components, count))
    return selected.view(components, rows.shape[0], channels)


def sum_rows(block: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """Sum `[components, rows, channels]` over the rows of each group."""
    components, _, channels = block.shape
    targets = _per_component(groups, components, num_groups)[:, None].expand(-1, channels)
    sums = block.new_zeros(components * num_groups, channels).scatter_add(
        0, targets, block.flatten(0, 1)
    )
    return sums.view(components, num_groups, channels)


class EdgeFeatures(Mapping):
    """f_i + f_j + the edge's scalars, a direct sum.

    It reads like `Features`, but is gathered only on demand.
    """

    def __init__(
        self, nodes: Features, receivers: Tensor, senders: Tensor, scalars: Tensor
    ) -> None:
        self.nodes = nodes
        self.receivers = receivers
        self.senders = senders
        self.scalars = scalars

    def __iter__(self) -> Iterator[str]:
        return iter(self.nodes)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, name: str) -> Tensor:
        block = self.nodes[name]
        ends = select_rows(block, torch.stack([self.receivers, self.senders], dim=1).ravel())
        pairs = ends.view(block.shape[0], self.senders.shape[0], 2 * block.shape[2])
        return torch.cat([pairs, self.scalars[None]], dim=2) if name == SCALAR else pairs

    def times(
        self, name: str, weight: Tensor, product: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """`product(self[name], weight)`, with the weights applied once per node instead of once per
        edge.
        """
        block = self.nodes[name]
        channels = self.nodes[name].shape[2]
        of_i, of_j, of_edge = weight.split([channels, channels, weight.shape[0] - 2 * channels])
        total = select_rows(product(block, of_i), self.receivers) + select_rows(
            product(block, of_j), self.senders
        )
        return (
            torch.addmm(total.squeeze(0), self.scalars, of_edge)[None]
            if of_edge.shape[0]
            else total
        )
