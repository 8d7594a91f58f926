"""An attribute's contractions as sparse products, where the attribute needs no gradient."""

from functools import cached_property

import torch
from torch import Tensor

from ..nn.attribute import Attribute, Coupling
from ..nn.linear import SteerableLinear, WeightBlock
from .edges import is_fixed
from .sparse import Bags, Pattern, block_sparse, differentiable_product


def sparse_coupling(
    layer: SteerableLinear, block: WeightBlock, attribute: Attribute
) -> "Coupling | SparseCoupling":
    dense = layer.coupling(block, attribute)
    if block.only_scales or not is_fixed(dense.values):
        return dense
    key = "sparse", block.ir_in, block.ir_out
    if key not in attribute.shared:
        attribute.shared[key] = SparseCoupling(dense.values, block.lowers)
    return attribute.shared[key]


class SparseCoupling:
    """As `Coupling`. It either spreads or collects."""

    def __init__(self, values: Tensor, spreads: bool) -> None:
        self.values = values
        self.spreads = spreads
        self.matrix = self._build(spreads, False)

    @cached_property
    def transpose(self) -> Bags:
        return self._build(not self.spreads, True)

    def _build(self, spreads: bool, transposed: bool) -> Bags:
        rows, paths = self.values.shape[:2]
        blocks = self.values.flatten(0, 1).permute((2, 0, 1) if transposed else (1, 0, 2))
        slots = torch.arange(rows * paths, device=blocks.device)
        pattern = (
            Pattern(slots // paths, slots, rows)
            if spreads
            else Pattern.regular(slots, paths, rows * paths)
        )
        return block_sparse(blocks, pattern)

    def _times(self, x: Tensor) -> Tensor:
        return (
            differentiable_product(x, self.matrix, self.transpose)
            if x.requires_grad
            else self.matrix(x)
        )

    def spread(self, x: Tensor) -> Tensor:
        return self._times(x).view(self.values.shape[2], x.shape[1], -1)

    def collect(self, x: Tensor, total: Tensor | None) -> Tensor:
        term = self._times(x.view(len(x), -1, x.shape[2] // self.values.shape[1]))
        return term if total is None else total + term
