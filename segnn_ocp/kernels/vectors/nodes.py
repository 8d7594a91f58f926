"""A whole MLP on the nodes' scalars and vectors, with a hand-written backward pass."""

from functools import partial

from torch import Tensor

from ...nn.features import merged
from ..layout import Stages, Workspaces
from ..manual import Blocks
from ..products import products_for
from .attribute import AttributeVector
from .gate import Gated, NoGate, VectorGate
from .linear import VectorLinear
from .pair import Pair, PairPass
from .weights import node_layout, stage_shapes


class VectorMLP:
    def __init__(self, stages: Stages) -> None:
        shapes = stage_shapes(stages)
        self.workspaces = Workspaces(partial(node_layout, shapes), _linears)
        self.gates = [
            VectorGate(gate, 0, gate is not stages[-1][1]) if gate else NoGate()
            for _, gate in stages
        ]
        self.output_gains = shapes[-1].gains if stages[-1][1] else None
        irreps_in = stages[0][0].irreps_in
        irreps_out = (stages[-1][1] or stages[-1][0]).irreps_out
        self.order = (
            [str(ir) for _, ir in merged(irreps_in)],
            [str(ir) for _, ir in merged(irreps_out)],
        )


class NodePass(PairPass):
    def __init__(self, plan: VectorMLP, attribute: AttributeVector) -> None:
        self.plan = plan
        self.attribute = attribute
        self.products = products_for(attribute.components)
        self.ticket = object()
        self.kept: list[Gated] = []

    def apply(self, x: Pair, parameters: Blocks, keep: bool) -> Pair:
        steps = self._steps(x, self.plan.workspaces.load(parameters, self.ticket).matrices)
        if keep:
            self.kept = steps
        return self._with_gains(steps[-1].out)

    def pull_back(
        self, x: Pair, parameters: Blocks, grad: Pair, to_input: bool
    ) -> tuple[Pair | None, Blocks]:
        workspace = self.plan.workspaces.load(parameters, self.ticket)
        steps = self.kept or self._steps(x, workspace.matrices)
        self.kept = []
        totals = workspace.start_totals()
        grad = self._with_gains(Pair(grad.scalars.contiguous(), grad.vectors.contiguous()))
        for depth in reversed(range(len(totals))):
            grad = self.plan.gates[depth].backward(steps[depth + 1], grad)
            totals[depth].accumulate(steps[depth].out, grad, self.attribute, self.products)
            if depth == 0 and not to_input:
                return None, workspace.gradients()
            grad = workspace.transposed[depth].backward(
                grad, steps[depth].out.scalars.shape[1], self.attribute, self.products
            )
        return grad, workspace.gradients()

    def _steps(self, x: Pair, linears: list[VectorLinear]) -> list[Gated]:
        """The input, then each stage's output."""
        steps = [Gated(x)]
        for linear, gate in zip(linears, self.plan.gates, strict=True):
            steps.append(gate.forward(linear.forward(steps[-1].out, self.attribute, self.products)))
        return steps

    def _with_gains(self, x: Pair) -> Pair:
        gains = self.plan.output_gains
        return Pair(x.scalars * gains[0], x.vectors * gains[1]) if gains else x


def _linears(matrices: list[Tensor]) -> list[VectorLinear]:
    count = len(VectorLinear._fields)
    return [
        VectorLinear(*matrices[start : start + count]) for start in range(0, len(matrices), count)
    ]
