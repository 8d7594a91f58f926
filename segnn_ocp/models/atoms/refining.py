"""Looking again at a structure, after its atoms have moved as the model expects them to relax."""

from torch import Tensor

from ...nn import Graph
from ...structures.scope import product
from .inputs import EdgeInputs

_MOST_GAIN = 10.0


def moved(graph: Graph, moves: Tensor, edges: EdgeInputs) -> Graph:
    """The same edges after the nodes have made these `moves`, `[nodes, 3]` in Å.

    An edge's weight follows its new length, but grows only so many times. So an edge that began at
    the cutoff stays as good as absent, and the energy does not jump where one is added.
    """
    vectors = graph.edge_vectors
    shifted = (
        vectors + moves.index_select(0, graph.senders) - moves.index_select(0, graph.receivers)
    )
    _, before = edges.describe(vectors)
    scalars, after = edges.describe(shifted)
    weights = graph.edge_weights
    if before is not None and after is not None:
        weights = product(weights, (after / before.clamp(min=1e-12)).clamp(max=_MOST_GAIN))
    return graph._replace(edge_vectors=shifted, edge_scalars=scalars, edge_weights=weights)
