"""What the network is told about a batch of point clouds."""

from typing import NamedTuple

from torch import Tensor


class Surroundings(NamedTuple):
    """The neighbours that an embedding sees.

    They may reach further than the edges that carry messages.
    """

    senders: Tensor
    """`[pairs]`"""
    receivers: Tensor
    """`[pairs]`"""
    vectors: Tensor
    """`[pairs, 3]`, x_j - x_i, with their lengths"""
    table: Tensor | None = None
    """`[nodes, width]`, each node's pairs, filled up with their count.

    It changes nothing but the speed.
    """


class Graph(NamedTuple):
    """One or more graphs. Messages go from `senders` (j) to `receivers` (i).

    Any edge order is right; sorted by receiver is fastest.
    """

    senders: Tensor
    """`[edges]`"""
    receivers: Tensor
    """`[edges]`"""
    edge_vectors: Tensor
    """`[edges, 3]`, x_j - x_i. Only the direction is used: put lengths in `edge_scalars`."""
    edge_scalars: Tensor | None = None
    """`[edges, num_edge_scalars]`, further invariant inputs of the messages"""
    batch: Tensor | None = None
    """`[nodes]`, the graph of each node"""
    num_graphs: int = 1
    node_vectors: Tensor | None = None
    """`[nodes, k, 3]`, such as velocities; their harmonics join the node attributes"""
    edge_weights: Tensor | None = None
    """`[edges]`, scales each message; an edge of weight zero is as good as absent"""
    node_weights: Tensor | None = None
    """`[nodes]`, each node's weight in the pooling"""
    edge_attributes: Tensor | None = None
    """`[edges, irreps_edge_attr.dim]`, in place of the harmonics of `edge_vectors`"""
    node_attributes: Tensor | None = None
    """`[nodes, irreps_node_attr.dim]`, in place of the mean attribute of the incoming edges"""
    ends_apart: bool = False
    """A promise that no edge has zero length, which spares a check that waits for a GPU"""
    surroundings: Surroundings | None = None
    """for a `DensityEmbedding`, which otherwise takes the edges"""
