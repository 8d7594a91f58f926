"""The graph of a model of seats: the support's atoms, and the seats, which only listen to them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..structure import ADSORBATE
from ..tensors import Batch
from .edges import Edges
from .molecules import molecules_of
from .sites import outward_directions, seats_of
from .sizes import USUAL_RADIUS, in_usual_sizes, radii_of

SEARCH_RADIUS = 9.0  # Å; it leaves room for large atoms, and for a high start
LONGEST_CUTOFF = 5.5  # Å between atoms of the usual size, for which that is enough
INTERACTION_RANGE = 7.0  # Å between two seats
_TOUCHING = 2.5  # Å from a seat to the atoms of its site, if these have the usual size


class SeatedEdges(NamedTuple):
    """Each has a row for each of the batch's edges."""

    scaled: Tensor  # [edges, 3], as between atoms of the usual size
    from_support: Tensor  # the mask of those from the support to itself or to a seat
    between_seats: Tensor  # a mask
    lengths: Tensor  # Å


def _edges_of(batch: Batch, vectors: Tensor) -> Edges:
    return Edges(batch.senders, batch.receivers, vectors, batch.nodes.shape[0])


def are_seated(batch: Batch) -> Tensor:
    """The mask of the nodes that stand for a molecule."""
    return (batch.node_tags == ADSORBATE) & (batch.depths == 0)


def seat(batch: Batch, vectors: Tensor, fixed_shapes: bool = False) -> None:
    """Sets the batch's fields for seats. Without `fixed_shapes`, idle edges are left out first."""
    edges = _edges_of(batch, vectors)
    is_adsorbate = batch.node_tags == ADSORBATE
    numbers = batch.node_numbers
    within_support = ~edges.of_senders(is_adsorbate) & ~edges.of_receivers(is_adsorbate)
    outward = outward_directions(numbers, edges, within_support)
    if not fixed_shapes:
        edges = edges.only(edges.of_receivers(is_adsorbate))
    batch.anchors, batch.depths = molecules_of(numbers, is_adsorbate, edges)
    to_anchor = edges.of_receivers(are_seated(batch)) & ~edges.of_senders(is_adsorbate)
    batch.moves, batch.misses, batch.lifts = seats_of(numbers, outward, edges, to_anchor)


def seated_edges(batch: Batch, vectors: Tensor) -> SeatedEdges:
    """With each anchor moved to its seat."""
    edges = _edges_of(batch, vectors)
    is_support = batch.node_tags != ADSORBATE
    is_seat = are_seated(batch)
    moves = batch.moves.to(vectors.dtype)
    vectors = vectors + edges.of_senders(moves) - edges.of_receivers(moves)
    radii = radii_of(batch.node_numbers, vectors).where(is_support, USUAL_RADIUS)
    return SeatedEdges(
        scaled=in_usual_sizes(vectors, radii, edges.senders, edges.receivers),
        from_support=edges.of_senders(is_support) & edges.of_receivers(is_support | is_seat),
        between_seats=edges.of_senders(is_seat) & edges.of_receivers(is_seat),
        lengths=vectors.square().sum(1).clamp(min=1e-12).sqrt(),
    )


def contacts(batch: Batch, vectors: Tensor) -> Tensor:
    """The mask of the edges from the atoms of a site to its seat."""
    seated = seated_edges(batch, vectors)
    is_near = seated.from_support & (seated.scaled.norm(dim=1) < _TOUCHING)
    return is_near & are_seated(batch)[batch.receivers]


def seat_and_prune(batch: Batch, cutoff: float, message_cutoff: float, layers: int) -> None:
    """Seats the molecules, and keeps only the nodes and edges on which their energies depend."""
    exact = batch.copy()  # ties between atoms are then broken alike in both precisions
    exact.positions = batch.positions.double()
    exact.cells = batch.cells.double()
    vectors = exact.edge_vectors()
    seat(batch, vectors)
    seated = seated_edges(batch, vectors)
    scaled_lengths = seated.scaled.norm(dim=1)
    edges = _edges_of(batch, vectors)

    is_computed = are_seated(batch)
    may_send = seated.from_support & (scaled_lengths < message_cutoff)
    sends = torch.zeros_like(may_send)
    for _ in range(layers):
        sends = may_send & edges.of_receivers(is_computed)
        is_computed = is_computed.index_fill(0, edges.senders[sends], True)
    is_seen = seated.from_support & (scaled_lengths < cutoff) & edges.of_receivers(is_computed)
    has_edge = is_seen | (seated.between_seats & (seated.lengths < INTERACTION_RANGE))
    has_node = (batch.node_tags == ADSORBATE).index_fill(0, edges.senders[has_edge], True)

    new_numbers = has_node.cumsum(0) - 1
    batch.nodes = batch.nodes[has_node]
    batch.senders = new_numbers[edges.senders[has_edge]]
    batch.receivers = new_numbers[edges.receivers[has_edge]]
    batch.shifts = batch.shifts[has_edge]
    batch.message_edges = sends[has_edge].nonzero()[:, 0]
    batch.anchors = new_numbers[batch.anchors[has_node]]
    batch.depths = batch.depths[has_node]
    batch.moves = batch.moves[has_node].to(batch.positions.dtype)
    batch.misses = batch.misses[has_node].to(batch.positions.dtype)
    batch.lifts = batch.lifts[has_node].to(batch.positions.dtype)
