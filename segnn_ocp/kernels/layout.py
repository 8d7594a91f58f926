"""The linear map from canonical parameters, laid end to end, to the matrices that a fast path
multiplies by.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cache, cached_property, wraps
from itertools import zip_longest
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..nn.gate import GAINS, Gate
from ..nn.linear import SteerableLinear

Named = TypeVar("Named")  # the matrices in a structure that names them
Stages = Sequence[tuple[SteerableLinear, Gate | None]]  # of an MLP


def stages_of(mlp: Any) -> Stages:
    return list(zip_longest(mlp.linears, mlp.gates))


def weights_and_biases(stages: Stages) -> list[Tensor]:
    return [p for linear, _ in stages for p in linear._parameters.values() if p is not None]


def gain(gate: Any, l: int) -> float:
    """The factor that a gate gives order l, which the kernels leave to the next weights."""
    return 1.0 if gate is None else GAINS[gate.activation if l else gate.scalar_activation]


def constant(build: Callable[..., Named]) -> Callable[..., Named]:
    """Cache tensors per argument (dtype and device included), usable in any autograd mode."""

    @cache
    @wraps(build)
    def cached(*args: object) -> Named:
        with torch.inference_mode(False):
            return build(*args)

    return cached


def table(sources: Tensor, factor: Tensor | float) -> Tensor:
    """`[2, ..., rows, columns]`: where each entry of a matrix comes from, and its factor.

    Tables are cut, joined and padded as the matrices would be.
    """
    return torch.stack([sources.double(), torch.ones_like(sources, dtype=torch.float64) * factor])


class Layout(NamedTuple):
    sources: Tensor | None  # [terms * entries]; None if every parameter stays in its place
    factors: Tensor  # [terms, entries]
    shapes: list[tuple[int, int]]

    @classmethod
    def of(cls, tables: list[Tensor], dtype: torch.dtype, device: torch.device) -> "Layout":
        """Tables of `[2, terms, rows, columns]`, where an entry is the sum of its terms."""
        indices, factors = torch.cat([t.flatten(2) for t in tables], dim=2)
        sources = indices.flatten().long()
        in_place = len(factors) == 1 and torch.equal(
            sources, torch.arange(len(sources), device=sources.device)
        )
        shapes = [(t.shape[2], t.shape[3]) for t in tables]
        return cls(None if in_place else sources.to(device), factors.to(device, dtype), shapes)

    def allocate(self) -> tuple[Tensor, list[Tensor]]:
        """A buffer, and the matrices as its views."""
        with torch.inference_mode(False):
            buffer = self.factors.new_zeros(self.factors.shape[1])
            pieces = buffer.split([rows * columns for rows, columns in self.shapes])
            return buffer, [
                piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)
            ]


class Workspace(Generic[Named]):
    """A module's matrices and their gradients.

    Making these views in each pass would slow a small batch by a tenth.
    """

    def __init__(
        self, layout: Layout, name: Callable[[list[Tensor]], Named], sizes: list[int]
    ) -> None:
        self.layout = layout
        self.name = name
        self.sizes = sizes
        self.factors = layout.factors[0] if len(layout.factors) == 1 else layout.factors
        self.buffer, matrices = layout.allocate()
        self.matrices = name(matrices)
        self.transposed = name([matrix.t() for matrix in matrices])
        self.ticket: object = None

    def fill(self, parameters: Sequence[Tensor]) -> None:
        sources = self.layout.sources
        factors = self.factors
        weight = list(parameters)
        if sources is None:
            torch.cat(weight, out=self.buffer).mul_(factors)
        elif factors.ndim == 1:
            torch.index_select(torch.cat(weight), 0, sources, out=self.buffer).mul_(factors)
        else:
            torch.sum(
                torch.cat(weight).index_select(0, sources).view_as(factors).mul_(factors),
                0,
                out=self.buffer,
            )

    def start_totals(self) -> Named:
        """Zeros, to which a backward pass adds the gradients of the matrices."""
        buffer, totals = self._totals
        buffer.zero_()
        return totals

    def gradients(self) -> Sequence[Tensor]:
        """Those of the parameters, from the totals."""
        terms = self._totals[0] * self.factors
        if self.layout.sources is not None:
            terms = terms.new_zeros(sum(self.sizes)).scatter_add_(
                0, self.layout.sources, terms.view(-1)
            )
        return terms.split_with_sizes(self.sizes)

    @cached_property
    def _totals(self) -> tuple[Tensor, Named]:
        buffer, matrices = self.layout.allocate()
        return buffer, self.name(matrices)


class Workspaces(threading.local, Generic[Named]):
    """A workspace per thread, dtype and device.

    Every pass fills it from the parameters, so it cannot go stale.
    """

    def __init__(
        self,
        layout_for: Callable[[torch.dtype, torch.device], Layout],
        name: Callable[[list[Tensor]], Named],
    ) -> None:
        self.layout_for = layout_for
        self.name = name
        self._by_place: dict[tuple[torch.dtype, torch.device], Workspace[Named]] = {}

    def __reduce__(self) -> tuple:
        # pickling would part the views from their buffers
        return Workspaces, (self.layout_for, self.name)

    def load(self, parameters: Sequence[Tensor], ticket: object) -> Workspace[Named]:
        """A pass that shows its `ticket` again finds the matrices as it left them, unless another
        came between.
        """
        place = parameters[0].dtype, parameters[0].device
        if (workspace := self._by_place.get(place)) is None:
            sizes = [len(parameter) for parameter in parameters]
            workspace = self._by_place[place] = Workspace(self.layout_for(*place), self.name, sizes)
        if ticket is not workspace.ticket:
            workspace.fill(parameters)
            workspace.ticket = ticket
        return workspace
