"""Steerable multi-layer perceptrons."""

from collections.abc import Sequence

from e3nn.o3 import Irreps
from torch import nn

from .attribute import Attribute
from .features import Features
from .gate import Activation, Gate
from .linear import AttributeConditioned, SteerableLinear
from .seam import replaceable


class SteerableMLP(AttributeConditioned):
    """Steerable linear layers with gates in between, all steered by one attribute.

    Args:
        irreps: the input, the hidden spaces and the output.
        gate_output: whether a gate follows the last layer too.
        gate_activation, scalar_activation: as in `Gate`.

    >>> SteerableMLP(["2x1o", "8x0e+8x1o", "1o"], "0e+1o").irreps_out
    1x1o
    """

    def __init__(
        self,
        irreps: Sequence[Irreps | str],
        irreps_attr: Irreps | str,
        *,
        gate_output: bool = False,
        gate_activation: Activation = "sigmoid",
        scalar_activation: Activation = "silu",
    ) -> None:
        if len(irreps) < 2:
            raise ValueError("an MLP needs at least its input and output irreps")
        super().__init__(irreps[0], irreps_attr, irreps[-1])
        gates = [
            Gate(space, gate_activation, scalar_activation)
            for space in irreps[1 : None if gate_output else -1]
        ]
        outputs = [*(gate.irreps_in for gate in gates), irreps[-1]]
        self.linears = nn.ModuleList(
            SteerableLinear(irreps[n], irreps_attr, outputs[n]) for n in range(len(irreps) - 1)
        )
        self.gates = nn.ModuleList(gates)

    @replaceable
    def steer(self, x: Features, attribute: Attribute) -> Features:
        for depth, linear in enumerate(self.linears):
            x = linear(x, attribute)
            if depth < len(self.gates):
                x = self.gates[depth](x)
        return x
