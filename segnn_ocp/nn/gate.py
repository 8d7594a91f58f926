"""The gated non-linearity."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import torch
from e3nn.math import normalize2mom
from e3nn.o3 import Irreps
from torch import Tensor, nn
from torch.nn.functional import silu

from .features import SCALAR, Either, Features, from_flat, merged, runs_of, to_flat

GateActivation = Literal["sigmoid", "silu"]
Activation: TypeAlias = GateActivation | Callable[[Tensor], Tensor]

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": silu, "sigmoid": torch.sigmoid}
# e3nn's factors for a unit second moment, fixed here because trained weights depend on them.
GAINS = {"silu": 1.679176792398942, "sigmoid": 1.8467055342154763}


class Gate(nn.Module):
    """Scalars s become a(s), and every other channel v becomes b(g) v, with one more scalar g as
    its gate.

    Args:
        irreps_out: the output. `irreps_in` is the same with the gates after the other scalars.
        activation: b, as a name or any function. Like a, it is scaled to a unit second moment.
        scalar_activation: a.

    >>> Gate("4x0e+2x1o", torch.tanh).irreps_in
    6x0e+2x1o
    """

    def __init__(
        self,
        irreps_out: Irreps | str,
        activation: Activation = "sigmoid",
        scalar_activation: Activation = "silu",
    ) -> None:
        super().__init__()
        self.activation = _normalised(activation)
        self.scalar_activation = _normalised(scalar_activation)
        self.irreps_out = Irreps(irreps_out)
        self.num_scalars = self.irreps_out.count(SCALAR)
        self.gated = {
            name: channels for name, channels, _ in runs_of(merged(irreps_out)) if name != SCALAR
        }
        self.num_gates = sum(self.gated.values())
        self.irreps_in = merged(self.irreps_out + Irreps([(self.num_gates, SCALAR)]))
        self._runs_in = runs_of(self.irreps_in)
        self._runs_out = runs_of(irreps_out)

    def forward(self, x: Either) -> Either:
        """`[rows, irreps_in.dim]` to `[rows, irreps_out.dim]`; or `Features` to `Features`."""
        if isinstance(x, Tensor):
            return to_flat(self.activate(from_flat(x, self._runs_in)), self._runs_out)
        return self.activate(x)

    def activate(self, x: Features) -> Features:
        scalars, gates = x[SCALAR].split([self.num_scalars, self.num_gates], dim=2)
        out = {SCALAR: _apply(self.scalar_activation, scalars)} if self.num_scalars else {}
        if self.num_gates:
            # On a narrow slice torch's sigmoid is several times slower.
            factors = _apply(self.activation, gates.contiguous()).split(
                list(self.gated.values()), dim=2
            )
            out.update({name: x[name] * factors[n] for n, name in enumerate(self.gated.keys())})
        return out


def _normalised(activation: Activation) -> Activation:
    if callable(activation):
        return normalize2mom(activation)
    if activation not in GAINS:
        raise ValueError(
            f"the gate activation must be 'sigmoid', 'silu' or a function, not {activation!r}"
        )
    return activation


def _apply(activation: Activation, x: Tensor) -> Tensor:
    return (
        FUNCTIONS[activation](x) * GAINS[activation]
        if isinstance(activation, str)
        else activation(x)
    )
