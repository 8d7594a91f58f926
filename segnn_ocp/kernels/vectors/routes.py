"""The sparse matrices between the nodes and a tile of edges, as far as the edges' ends alone decide
them.
"""

import torch
from torch import Tensor

from ...nn.geometry import Geometry
from ..edges import ends_of
from ..sparse import Pattern, block_structure, componentwise
from ..tiles import Scatter

_FEW_EDGES = 2**15  # up to here, building routes is a noticeable part of a step


class Routes:
    """Node tables are `[4, 2 nodes, channels]`: a scalar's part, then a vector's three."""

    def __init__(self, edges: Geometry, num_nodes: int, whole: bool) -> None:
        ends = ends_of(edges)
        from_ends = Pattern.regular(ends, 2, 2 * num_nodes)
        self.gather = componentwise(from_ends, 4)
        self.contract = block_structure(from_ends, 1, 4)
        self.to_receivers = Scatter(edges.receivers, 1, num_nodes, whole)
        self.aggregate = [componentwise(self.to_receivers.pattern, count) for count in (1, 3)]
        if torch.is_grad_enabled():
            self.to_ends = Scatter(ends, 2, 2 * num_nodes, whole)
            self.gather_back = [componentwise(self.to_ends.pattern, count) for count in (1, 3)]
            self.contract_back = block_structure(self.to_ends.pattern, 4, 1)
            from_receivers = Pattern.regular(edges.receivers, 1, num_nodes)
            self.aggregate_back = [componentwise(from_receivers, count) for count in (1, 3)]


class LastRoutes:
    """Spares a small graph its routes when it comes with the very same index tensors as the one
    before.
    """

    def __init__(self) -> None:
        self._last: tuple[tuple, list[Tensor], Routes] | None = None

    def of(self, edges: Geometry, num_nodes: int) -> Routes:
        ends = (edges.senders, edges.receivers)
        last = self._last
        key = (*map(id, ends), ends[0].device, num_nodes, torch.is_grad_enabled())
        # Contents decide, since tensors can be overwritten; the ids only spare other graphs the
        # comparison.
        if last and last[0] == key and all(map(torch.equal, ends, last[1])):
            return last[2]
        routes = Routes(edges, num_nodes, whole=True)
        # on a GPU the comparison would wait
        is_small = ends[0].is_cpu and len(edges.senders) <= _FEW_EDGES
        self._last = (key, [end.clone() for end in ends], routes) if is_small else None
        return routes
