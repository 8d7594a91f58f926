"""The steerable linear layer: a Clebsch-Gordan product with an attribute, plus a scalar bias."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from e3nn.o3 import Irrep, Irreps
from torch import Tensor, nn

from .attribute import Attribute, Coupling, coupling_basis
from .features import SCALAR, EdgeFeatures, Either, Features, from_flat, merged, runs_of, to_flat
from .seam import replaceable


class WeightBlock(NamedTuple):
    """The weights from one irrep to another, stored as `[paths, channels_in, channels_out]`."""

    ir_in: str
    ir_out: str
    paths: int
    channels_in: int
    channels_out: int
    lowers: bool  # the output has fewer components than the input
    only_scales: bool  # one path, to, from or through a scalar
    through_first: bool  # one path, through a scalar in the attribute's first column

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
            if through := [
                ir for mul, ir in irreps_attr for _ in range(mul) if ir_out in ir_in * ir
            ]:
                shape = len(through), channels_in, channels_out
                scales = len(through) == 1 and 0 in (ir_in.l, through[0].l, ir_out.l)
                first = through == [irreps_attr[0].ir] == [Irrep(SCALAR)]
                blocks.append(
                    WeightBlock(str(ir_in), str(ir_out), *shape, ir_in.l > ir_out.l, scales, first)
                )
    return blocks


def full_precision(like: Tensor) -> Any:
    """A context in which autocast rounds nothing."""
    return (
        nullcontext()
        if autocast_dtype(like) is None
        else torch.autocast(like.device.type, enabled=False)
    )


class AttributeConditioned(nn.Module):
    """A module from `irreps_in` to `irreps_out` that is steered by an attribute of
    `irreps_attr`.
    """

    def __init__(
        self, irreps_in: Irreps | str, irreps_attr: Irreps | str, irreps_out: Irreps | str
    ) -> None:
        super().__init__()
        self.irreps_in = Irreps(irreps_in)
        self.irreps_attr = Irreps(irreps_attr)
        self.irreps_out = Irreps(irreps_out)
        if not (self.irreps_in.dim and self.irreps_attr.dim and self.irreps_out.dim):
            raise ValueError(f"irreps must not be empty: {self.extra_repr()}")
        self._runs_in = runs_of(irreps_in)
        self._runs_out = runs_of(irreps_out)
        self._attr_dim = self.irreps_attr.dim
        self.stand_in: Callable | None = None

    def forward(self, x: Either, attribute: Tensor | Attribute) -> Either:
        """`[rows, irreps_in.dim]` and `[rows, irreps_attr.dim]` to `[rows, irreps_out.dim]`; or on
        `Features`.
        """
        attribute = Attribute(attribute) if isinstance(attribute, Tensor) else attribute
        if attribute.values.ndim != 2 or attribute.values.shape[1] != self._attr_dim:
            raise ValueError(
                f"expected attributes [rows, {self._attr_dim}], got {list(attribute.values.shape)}"
            )
        if isinstance(x, Tensor):
            return to_flat(self.steer(from_flat(x, self._runs_in), attribute), self._runs_out)
        return self.steer(x, attribute)

    def steer(self, x: Features, attribute: Attribute) -> Features:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"({self.irreps_in}) x ({self.irreps_attr}) -> ({self.irreps_out})"


class SteerableLinear(AttributeConditioned):
    """A linear layer conditioned on a steerable attribute. Outputs that no path reaches are zero.

    It computes in its weights' precision, also under autocast, unless `follows_autocast` is set.

    >>> layer = SteerableLinear("4x0e+2x1o", "0e+1o", "3x0e+1x1o")
    >>> layer(torch.randn(5, 10), torch.randn(5, 4)).shape
    torch.Size([5, 6])
    """

    def __init__(
        self, irreps_in: Irreps | str, irreps_attr: Irreps | str, irreps_out: Irreps | str
    ) -> None:
        super().__init__(irreps_in, irreps_attr, irreps_out)
        self.blocks = weight_blocks(self.irreps_in, self.irreps_attr, self.irreps_out)
        if not self.blocks:
            raise ValueError(f"no path leads from input to output: {self.extra_repr()}")
        self.follows_autocast = False
        self._sizes = [block.size for block in self.blocks]
        self._outputs = runs_of(merged(self.irreps_out))

        # Uniform in ±1/sqrt(fan-in) with no rescaling in the forward pass: the paper's rates assume
        # it.
        def initial(size: int, ir_out: str) -> Tensor:
            fan_in = sum(b.paths * b.channels_in for b in self.blocks if b.ir_out == ir_out)
            return torch.empty(size).uniform_(-1, 1) / max(fan_in, 1) ** 0.5

        self.weight = nn.Parameter(torch.cat([initial(b.size, b.ir_out) for b in self.blocks]))
        scalars = self.irreps_out.count(SCALAR)
        self.bias = nn.Parameter(initial(scalars, SCALAR)) if scalars else None
        for block in self.blocks:
            # in two parts, so that a model made in float32 is still exact in float64
            basis = coupling_basis(self.irreps_attr, Irrep(block.ir_in), Irrep(block.ir_out))
            parts = torch.stack([basis.float().double(), basis - basis.float()]).to(self.weight)
            self.register_buffer(f"from_{block.ir_in}_to_{block.ir_out}", parts, persistent=False)

    @replaceable
    def steer(self, x: Features, attribute: Attribute) -> Features:
        return self.contract(x, attribute, self.coupling, torch.matmul)

    def coupling(self, block: WeightBlock, attribute: Attribute) -> Coupling:
        name = f"from_{block.ir_in}_to_{block.ir_out}"
        return attribute.coupling(name, getattr(self, name), block.only_scales)

    def contract(
        self, x: Features, attribute: Attribute, coupling: Callable, matmul: Callable
    ) -> Features:
        """Weights commute with the contraction, so they are applied on the side with fewer
        components.
        """
        rounding = autocast_dtype(self.weight) if self.follows_autocast else None

        def product(left: Tensor, right: Tensor) -> Tensor:
            return (
                matmul(left, right)
                if rounding is None
                else (left.to(rounding) @ right.to(rounding)).to(left.dtype)
            )

        def mixed(name: str, matrix: Tensor) -> Tensor:
            return (
                x.times(name, matrix, product)
                if isinstance(x, EdgeFeatures)
                else product(x[name], matrix)
            )

        out: dict[str, Any] = {SCALAR: self.bias}
        weights = self.weight.split(self._sizes)
        with full_precision(self.weight):
            for n, block in enumerate(self.blocks):
                weight = weights[n].view(-1, block.channels_out)
                total = out.get(block.ir_out)
                if block.lowers:
                    term = product(coupling(block, attribute).spread(x[block.ir_in]), weight)
                elif block.through_first and attribute.constant is not None:
                    term = mixed(
                        block.ir_in,
                        weight if attribute.constant == 1 else weight * attribute.constant,
                    )
                else:
                    if block.paths > 1:  # side by side
                        weight = (
                            weight.view(block.paths, block.channels_in, -1)
                            .transpose(0, 1)
                            .flatten(1)
                        )
                    term = coupling(block, attribute).collect(mixed(block.ir_in, weight), total)
                    total = None
                out[block.ir_out] = term if total is None else total + term
        for name, channels, components in self._outputs:
            if out.get(name) is None or out[name].ndim == 1:
                zeros = self.weight.new_zeros(components, attribute.values.shape[0], channels)
                out[name] = zeros if out.get(name) is None else zeros + out[name]
        return {name: out[name] for name, _, _ in self._outputs}


def autocast_dtype(like: Tensor) -> torch.dtype | None:
    if (
        like.dtype != torch.float32
        or like.is_meta
        or not torch.is_autocast_enabled(like.device.type)
    ):
        return None
    return torch.get_autocast_dtype(like.device.type)
