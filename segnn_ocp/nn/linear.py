"""The steerable linear layer: a Clebsch-Gordan product with an attribute, plus a scalar bias."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .features import SCALAR, Features, from_flat, merged, to_flat
from .products import products_for


class WeightBlock(NamedTuple):
    """The weights from one irrep to another, stored as `[paths, channels_in, channels_out]`."""

    ir_in: Irrep
    ir_out: Irrep
    paths: int
    channels_in: int
    channels_out: int
    only_scales: bool  # one path, from a scalar or through a scalar attribute

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.paths, self.channels_in, self.channels_out

    @property
    def size(self) -> int:
        return self.paths * self.channels_in * self.channels_out


def weight_blocks(irreps_in: Irreps, irreps_attr: Irreps, irreps_out: Irreps) -> list[WeightBlock]:
    """The canonical layout of a layer's flat weight vector. Checkpoints depend on it."""
    blocks = []
    for channels_out, ir_out in merged(irreps_out):
        for channels_in, ir_in in merged(irreps_in):
            orders = [ir.l for mul, ir in irreps_attr for _ in range(mul) if ir_out in ir_in * ir]
            if orders:
                only_scales = len(orders) == 1 and 0 in (ir_in.l, orders[0])
                blocks.append(WeightBlock(ir_in, ir_out, len(orders), channels_in, channels_out, only_scales))
    return blocks


class AttributeConditioned(nn.Module):
    """A module steered by an attribute. `forward` speaks e3nn's layout; `steer` the internal one."""

    def __init__(self, irreps_in: Irreps | str, irreps_attr: Irreps | str, irreps_out: Irreps | str) -> None:
        super().__init__()
        self.irreps_in = Irreps(irreps_in)
        self.irreps_attr = Irreps(irreps_attr)
        self.irreps_out = Irreps(irreps_out)
        if not (self.irreps_in.dim and self.irreps_attr.dim and self.irreps_out.dim):
            raise ValueError(f"irreps must not be empty: {self.extra_repr()}")

    def forward(self, x: Tensor, attribute: Tensor) -> Tensor:
        """`[rows, irreps_in.dim]` and `[rows, irreps_attr.dim]` to `[rows, irreps_out.dim]`."""
        out = self.steer(from_flat(x, self.irreps_in), Attribute(attribute, self.irreps_attr))
        return to_flat(out, self.irreps_out)

    def steer(self, x: Features, attribute: Attribute) -> Features:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"({self.irreps_in}) x ({self.irreps_attr}) -> ({self.irreps_out})"


class SteerableLinear(AttributeConditioned):
    """A linear layer conditioned on a steerable attribute. Outputs that no path reaches are zero.

    >>> layer = SteerableLinear("4x0e+2x1o", "0e+1o", "3x0e+1x1o")
    >>> layer(torch.randn(5, 10), torch.randn(5, 4)).shape
    torch.Size([5, 6])
    """

    def __init__(self, irreps_in: Irreps | str, irreps_attr: Irreps | str, irreps_out: Irreps | str) -> None:
        super().__init__(irreps_in, irreps_attr, irreps_out)
        self.blocks = weight_blocks(self.irreps_in, self.irreps_attr, self.irreps_out)
        if not self.blocks:
            raise ValueError(f"no path leads from input to output: {self.extra_repr()}")
        self._sizes = [block.size for block in self.blocks]
        self._channels_out = {ir: mul for mul, ir in merged(self.irreps_out)}

        # Uniform in ±1/sqrt(fan-in) with no rescaling in the forward pass: the paper's rates assume it.
        def initial(size: int, ir_out: Irrep) -> Tensor:
            fan_in = sum(b.paths * b.channels_in for b in self.blocks if b.ir_out == ir_out)
            return torch.empty(size).uniform_(-1, 1) / max(fan_in, 1) ** 0.5

        self.weight = nn.Parameter(torch.cat([initial(b.size, b.ir_out) for b in self.blocks]))
        scalars = self._channels_out.get(SCALAR)
        self.bias = nn.Parameter(initial(scalars, SCALAR)) if scalars else None

    def steer(self, x: Features, attribute: Attribute) -> Features:
        out: Features = {}
        mm = products_for(self.weight).mm
        for block, weight in zip(self.blocks, self.weight.split_with_sizes(self._sizes), strict=True):
            total = out.get(block.ir_out, self.bias if block.ir_out == SCALAR else None)
            out[block.ir_out] = _add_block(total, block, weight, x[block.ir_in], attribute, mm)
        for ir, channels in self._channels_out.items():
            if ir not in out:
                zeros = self.weight.new_zeros(ir.dim, len(attribute.values), channels)
                out[ir] = zeros + self.bias if ir == SCALAR and self.bias is not None else zeros
        return out


def _add_block(
    total: Tensor | None,
    block: WeightBlock,
    weight: Tensor,
    x: Tensor,
    attribute: Attribute,
    mm: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Weights commute with the contraction, so apply them on the side with fewer components."""
    ir_in, ir_out, paths, channels_in, channels_out, only_scales = block
    components, rows, _ = x.shape
    if only_scales:
        mixed = mm(x.flatten(0, 1), weight.view(channels_in, channels_out))
        factors = mixed.view(components, rows, channels_out), attribute.scale(ir_in, ir_out)
        return torch.mul(*factors) if total is None else torch.addcmul(total, *factors)
    if ir_in.l <= ir_out.l:
        side_by_side = weight.view(block.shape).transpose(0, 1).flatten(1)
        mixed = mm(x.flatten(0, 1), side_by_side)
        term = attribute.collect(mixed.view(components, rows * paths, channels_out), ir_in, ir_out)
    else:
        spread = attribute.spread(x, ir_in, ir_out).reshape(ir_out.dim * rows, paths * channels_in)
        term = mm(spread, weight.view(-1, channels_out))
        term = term.view(ir_out.dim, rows, channels_out)
    return term if total is None else total + term
