"""The linear map from canonical parameters, laid end to end, to the matrices that a fast path multiplies by."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import prod
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

Named = TypeVar("Named")


def table(sources: Tensor, factor: Tensor | float) -> Tensor:
    """`[2, ..., rows, columns]`: where each entry of a matrix comes from, and its factor.

    Tables are cut, joined and padded as the matrices would be.
    """
    return torch.stack([sources.double(), torch.ones_like(sources, dtype=torch.float64) * factor])


class Layout(NamedTuple):
    sources: Tensor | None  # [terms * entries]; None if every weight stays in its place
    factors: Tensor  # [terms, entries]
    places: list[tuple[tuple[int, int], tuple[int, int], int]]  # each matrix's shape, strides and first entry

    @classmethod
    def of(cls, tables: list[Tensor], dtype: torch.dtype, device: torch.device) -> "Layout":
        """Tables of `[2, terms, rows, columns]`, where an entry is the sum of its terms."""
        indices, factors = torch.cat([t.flatten(2) for t in tables], dim=2)
        sources = indices.flatten().long()
        in_place = torch.equal(sources, torch.arange(len(sources), device=sources.device))
        shapes = [(t.shape[2], t.shape[3]) for t in tables]
        starts = accumulate(map(prod, shapes), initial=0)
        places = [(shape, (max(shape[1], 1), 1), start) for shape, start in zip(shapes, starts, strict=False)]
        return cls(None if in_place else sources.to(device), factors.to(device, dtype), places)

    def entries(self, parameters: Sequence[Tensor], out: Tensor) -> None:
        weight = torch.cat(list(parameters))
        picked = weight if self.sources is None else weight.index_select(0, self.sources)
        if self.factors.shape[0] == 1:
            torch.mul(picked, self.factors, out=out)
        else:
            torch.sum(picked.view_as(self.factors) * self.factors, 0, keepdim=True, out=out)

    def zeros(self) -> Tensor:
        return self.factors.new_zeros(1, self.factors.shape[1])

    def split(self, entries: Tensor) -> list[Tensor]:
        return [entries.as_strided(*place) for place in self.places]

    def gradients(self, entries: Tensor, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
        """Those of the parameters, from those of the matrices."""
        terms, sizes = (entries * self.factors).view(-1), [p.shape[0] for p in parameters]
        if self.sources is not None:
            terms = terms.new_zeros(sum(sizes)).scatter_add_(0, self.sources, terms)
        return terms.split_with_sizes(sizes)


class Matrices(Generic[Named]):
    """A module's matrices, as views of one buffer: making views anew would cost a small batch a tenth of its time.

    Every pass refills the buffer from the parameters, so it cannot go stale.
    """

    def __init__(
        self, layout_for: Callable[[torch.dtype, torch.device], Layout], name: Callable[[list[Tensor]], Named]
    ) -> None:
        self.layout_for, self.name = layout_for, name
        self._ticket: object = None
        self._buffers: dict[tuple[torch.dtype, torch.device], tuple[Layout, Tensor, Named]] = {}

    def __reduce__(self) -> tuple:
        return Matrices, (self.layout_for, self.name)  # pickling would part the views from their buffer

    def load(self, parameters: Sequence[Tensor], ticket: object) -> tuple[Layout, Named]:
        """A pass that shows its `ticket` again finds the buffer as it left it, unless another came between."""
        place = parameters[0].dtype, parameters[0].device
        if place not in self._buffers:
            with torch.inference_mode(False):
                layout = self.layout_for(*place)
                buffer = layout.zeros()
                self._buffers[place] = layout, buffer, self.name(layout.split(buffer))
        layout, buffer, named = self._buffers[place]
        if ticket is not self._ticket:
            layout.entries(parameters, out=buffer)
            self._ticket = ticket
        return layout, named
