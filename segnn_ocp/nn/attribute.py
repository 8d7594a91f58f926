"""A steerable attribute, with the Clebsch-Gordan contractions that all layers share."""

import torch
from e3nn.o3 import Irrep, Irreps, wigner_3j
from torch import Tensor

from .features import SCALAR_AND_VECTOR, constant
from .products import full_precision
from .sparse import Bags, Pattern, block_sparse, differentiable_product
from .vectors.attribute import AttributeVector


@constant
def coupling_basis(irreps: Irreps, ir_in: Irrep, ir_out: Irrep, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`[irreps.dim, paths, 2 l_out + 1, 2 l_in + 1]`: a path per attribute channel that couples."""
    paths = []
    for (mul, ir), span in zip(irreps, irreps.slices(), strict=True):
        if ir_out in ir_in * ir:
            coefficients = wigner_3j(ir_in.l, ir.l, ir_out.l, dtype=torch.float64, device="cpu")
            for start in range(span.start, span.start + mul * ir.dim, ir.dim):
                path = coefficients.new_zeros(irreps.dim, ir_out.dim, ir_in.dim)
                path[start : start + ir.dim] = coefficients.permute(1, 2, 0) * ir_out.dim**0.5
                paths.append(path)
    return torch.stack(paths, dim=1).to(device, dtype)


class Attribute:
    """`values`, `[rows, irreps.dim]` in e3nn's layout, prepared once for every layer they steer."""

    def __init__(self, values: Tensor, irreps: Irreps, starts_with_one: bool = False) -> None:
        if values.ndim != 2 or values.shape[1] != irreps.dim:
            raise ValueError(f"expected attributes [rows, {irreps.dim}], got {list(values.shape)}")
        self.values = values
        self.irreps = irreps
        self.vector: AttributeVector | None = None  # for the fast path, which knows a 1 followed by a vector
        if starts_with_one and irreps == SCALAR_AND_VECTOR and not self._needs_plain_operations():
            self.vector = AttributeVector(values)
        self._couplings: dict[tuple[Irrep, Irrep], Tensor] = {}
        self._scales: dict[tuple[Irrep, Irrep], Tensor] = {}
        self._matrices: dict[tuple[Irrep, Irrep, bool, bool], Bags] = {}

    def scale(self, ir_in: Irrep, ir_out: Irrep) -> Tensor:
        """`[components, rows, 1]`: the contraction of a lone path from a scalar or through one."""
        if (ir_in, ir_out) not in self._scales:
            components = ir_out.dim if ir_in.l == 0 else 1
            column = self._coupling(ir_in, ir_out)[:, 0, :components, :1]
            self._scales[ir_in, ir_out] = column.transpose(0, 1).contiguous()
        return self._scales[ir_in, ir_out]

    def spread(self, x: Tensor, ir_in: Irrep, ir_out: Irrep) -> Tensor:
        """Contract ahead of the weights: `[2 l_in + 1, rows, c]` to `[2 l_out + 1, rows * paths, c]`."""
        if not self._needs_plain_operations():
            return self._multiply(x, ir_in, ir_out, spreads=True)
        with full_precision(x):
            return torch.einsum("npoi,inc->onpc", self._coupling(ir_in, ir_out), x).flatten(1, 2)

    def collect(self, x: Tensor, ir_in: Irrep, ir_out: Irrep) -> Tensor:
        """Contract after the weights: `[2 l_in + 1, rows * paths, c]` to `[2 l_out + 1, rows, c]`."""
        if not self._needs_plain_operations():
            return self._multiply(x, ir_in, ir_out, spreads=False)
        coupling = self._coupling(ir_in, ir_out)
        with full_precision(x):
            return torch.einsum("npoi,inpc->onc", coupling, x.unflatten(1, coupling.shape[:2]))

    def _needs_plain_operations(self) -> bool:
        return self.values.requires_grad or not len(self.values) or torch.compiler.is_compiling()

    def _coupling(self, ir_in: Irrep, ir_out: Irrep) -> Tensor:
        if (ir_in, ir_out) not in self._couplings:
            values = self.values
            basis = coupling_basis(self.irreps, ir_in, ir_out, values.dtype, values.device)
            with full_precision(values):
                coupling = values @ basis.flatten(1)
            self._couplings[ir_in, ir_out] = coupling.unflatten(1, basis.shape[1:])
        return self._couplings[ir_in, ir_out]

    def _multiply(self, x: Tensor, ir_in: Irrep, ir_out: Irrep, spreads: bool) -> Tensor:
        matrix = self._matrix(ir_in, ir_out, spreads, False)
        if not x.requires_grad:
            return matrix(x)
        return differentiable_product(x, matrix, self._matrix(ir_in, ir_out, not spreads, True))

    def _matrix(self, ir_in: Irrep, ir_out: Irrep, spreads: bool, transposed: bool) -> Bags:
        key = (ir_in, ir_out, spreads, transposed)
        if key not in self._matrices:
            coupling = self._coupling(ir_in, ir_out)
            rows, paths = coupling.shape[:2]
            blocks = coupling.flatten(0, 1).permute((2, 0, 1) if transposed else (1, 0, 2))
            slots = torch.arange(rows * paths, device=coupling.device)
            pattern = Pattern(slots // paths, slots, rows) if spreads else Pattern.regular(slots, paths, rows * paths)
            self._matrices[key] = block_sparse(blocks, pattern)
        return self._matrices[key]
