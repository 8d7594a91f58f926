"""Steerable multi-layer perceptrons."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

from e3nn.o3 import Irreps
from torch import Tensor, nn

from . import manual
from .attribute import Attribute
from .features import Features
from .gate import Gate, GateActivation
from .linear import AttributeConditioned, SteerableLinear
from .vectors.nodes import NodePass, VectorMLP
from .vectors.weights import fits_vectors


class SteerableMLP(AttributeConditioned):
    """Steerable layers through the spaces in `irreps`, gated in between and, if asked, at the end.

    >>> SteerableMLP(["2x1o", "8x0e+8x1o", "1o"], "0e+1o").irreps_out
    1x1o
    """

    def __init__(
        self,
        irreps: Sequence[Irreps | str],
        irreps_attr: Irreps | str,
        *,
        gate_output: bool = False,
        gate_activation: GateActivation = "sigmoid",
    ) -> None:
        if len(irreps) < 2:
            raise ValueError("an MLP needs at least its input and output irreps")
        super().__init__(irreps[0], irreps_attr, irreps[-1])
        gated = irreps[1:] if gate_output else irreps[1:-1]
        gates = [Gate(space, gate_activation) for space in gated]
        self.stages: list[tuple[SteerableLinear, Gate | None]] = []
        for depth, (irreps_in, irreps_out) in enumerate(pairwise(irreps)):
            gate = gates[depth] if depth < len(gates) else None
            linear = SteerableLinear(irreps_in, irreps_attr, gate.irreps_in if gate else irreps_out)
            self.stages.append((linear, gate))
        self.linears = nn.ModuleList(linear for linear, _ in self.stages)
        self.fast = VectorMLP(self.stages) if fits_vectors(*map(Irreps, irreps)) else None

    def weights_and_biases(self) -> list[Tensor]:
        return [p for linear, _ in self.stages for p in (linear.weight, linear.bias) if p is not None]

    def steer(self, x: Features, attribute: Attribute) -> Features:
        if self.fast is None or attribute.vector is None:
            return self.plain(x, attribute)
        parameters = self.weights_and_biases()
        fast = NodePass(self.fast, attribute.vector)
        return manual.run(fast, partial(self.plain, attribute=attribute), x, self.fast.order, parameters)

    def plain(self, x: Features, attribute: Attribute) -> Features:
        for linear, gate in self.stages:
            x = linear.steer(x, attribute)
            if gate:
                x = gate.activate(x)
        return x
