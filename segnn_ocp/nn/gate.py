"""The gated non-linearity: SiLU on scalars, and an extra scalar that scales each other channel."""

from collections.abc import Sequence
from typing import Literal

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn
from torch.nn.functional import silu

from .features import SCALAR, Features, from_flat, merged, to_flat
from .linear import SteerableLinear

GateActivation = Literal["sigmoid", "silu"]

# e3nn's factors for a unit second moment, fixed here because trained weights depend on them.
GAINS = {"silu": 1.679176792398942, "sigmoid": 1.8467055342154763}


class Gate(nn.Module):
    """Produces `irreps_out` from `irreps_in`, whose last scalars are the gates.

    >>> Gate("4x0e+2x1o").irreps_in
    6x0e+2x1o
    """

    def __init__(self, irreps_out: Irreps | str, activation: GateActivation = "sigmoid") -> None:
        super().__init__()
        if activation not in GAINS:
            raise ValueError(f"the gate activation must be 'sigmoid' or 'silu', not {activation!r}")
        self.activation = activation
        self.irreps_out = Irreps(irreps_out)
        self.num_scalars = self.irreps_out.count(SCALAR)
        self.gated = {ir: mul for mul, ir in merged(self.irreps_out) if ir != SCALAR}
        self.num_gates = sum(self.gated.values())
        self.irreps_in = merged(self.irreps_out + Irreps([(self.num_gates, SCALAR)]))

    def forward(self, x: Tensor) -> Tensor:
        """`[rows, irreps_in.dim]` to `[rows, irreps_out.dim]`."""
        return to_flat(self.activate(from_flat(x, self.irreps_in)), self.irreps_out)

    def activate(self, x: Features) -> Features:
        scalars, gates = x[SCALAR].split_with_sizes([self.num_scalars, self.num_gates], dim=2)
        out = {SCALAR: silu(scalars) * GAINS["silu"]} if self.num_scalars else {}
        if self.gated:
            opened = (self.open(gates) * GAINS[self.activation]).split_with_sizes(list(self.gated.values()), dim=2)
            out.update({ir: x[ir] * factor for ir, factor in zip(self.gated, opened, strict=True)})
        return out

    def open(self, gates: Tensor) -> Tensor:
        return torch.sigmoid(gates) if self.activation == "sigmoid" else silu(gates)

    def gain(self, l: int) -> float:
        return GAINS[self.activation if l else "silu"]


Stages = Sequence[tuple[SteerableLinear, Gate | None]]  # of an MLP
