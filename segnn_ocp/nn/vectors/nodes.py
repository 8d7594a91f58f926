"""A whole MLP on the nodes' scalars and vectors, with a hand-written backward pass."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ..features import merged
from ..gate import Stages
from ..layout import Workspaces
from ..products import is_ragged, products_for
from .attribute import AttributeVector
from .gate import Gated, NoGate, VectorGate
from .linear import Pair, VectorLinear
from .weights import node_layout, stage_shapes


class VectorMLP:
    def __init__(self, stages: Stages) -> None:
        self.shapes = stage_shapes(stages)
        self.workspaces = Workspaces(partial(node_layout, self.shapes), _linears)
        self.gates = [VectorGate(gate) if gate else NoGate() for _, gate in stages]
        self.ragged = is_ragged(*(width for shape in self.shapes for width in shape[:4]))
        self.gates_output = stages[-1][1] is not None
        irreps_in, irreps_out = stages[0][0].irreps_in, (stages[-1][1] or stages[-1][0]).irreps_out
        self.irreps = [ir for _, ir in merged(irreps_in)], [ir for _, ir in merged(irreps_out)]


class NodePass:
    def __init__(self, plan: VectorMLP, attribute: AttributeVector) -> None:
        self.plan, self.attribute = plan, attribute
        self.products = products_for(attribute.components, plan.ragged)
        self.ticket = object()
        self.kept: list[Gated] = []

    def forward(self, features: Sequence[Tensor], parameters: Sequence[Tensor], keep: bool) -> list[Tensor]:
        steps = self._steps(features, self.plan.workspaces.load(parameters, self.ticket).matrices)
        if keep:
            self.kept = steps
        return _blocks(self._with_gains(steps[-1].out))

    def backward(
        self, features: Sequence[Tensor], parameters: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> list[Tensor | None]:
        workspace, attribute, products = (
            self.plan.workspaces.load(parameters, self.ticket),
            self.attribute,
            self.products,
        )
        steps, self.kept = self.kept or self._steps(features, workspace.matrices), []
        totals, grad = workspace.start_totals(), self._with_gains(_pair([g.contiguous() for g in grads]))
        for depth in reversed(range(len(totals))):
            grad = self.plan.gates[depth].backward(steps[depth + 1], grad)
            totals[depth].accumulate(steps[depth].out, grad, attribute, products)
            if depth == 0 and not any(block.requires_grad for block in features):
                return [*[None] * len(features), *workspace.gradients()]
            grad = workspace.transposed[depth].backward(grad, attribute, products)
        return [*_blocks(grad), *workspace.gradients()]

    def _steps(self, features: Sequence[Tensor], linears: list[VectorLinear]) -> list[Gated]:
        """The input, then each stage's output."""
        steps = [Gated(_pair(features))]
        for linear, gate in zip(linears, self.plan.gates, strict=True):
            steps.append(gate.forward(linear.forward(steps[-1].out, self.attribute, self.products)))
        return steps

    def _with_gains(self, x: Pair) -> Pair:
        gains = self.plan.shapes[-1].gains
        return Pair(x.scalars * gains[0], x.vectors * gains[1]) if self.plan.gates_output else x


def _linears(matrices: list[Tensor]) -> list[VectorLinear]:
    count = len(VectorLinear._fields)
    return [VectorLinear(*matrices[start : start + count]) for start in range(0, len(matrices), count)]


def _pair(blocks: Sequence[Tensor]) -> Pair:
    first, last = blocks[0], blocks[-1]
    rows = first.shape[1]
    scalars = first[0] if first.shape[0] == 1 else first.new_empty(rows, 0)
    return Pair(scalars, last.flatten(0, 1) if last.shape[0] == 3 else last.new_empty(3 * rows, 0))


def _blocks(x: Pair) -> list[Tensor]:
    rows = x.scalars.shape[0]
    return [part.view(-1, rows, part.shape[1]) for part in (x.scalars, x.vectors) if part.shape[1]]
