"""What lies within an adsorbate's reach.

Only that can change its adsorption energy, and only that is in its graph.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..errors import UserError
from .neighbors import Neighbors, Search, edge_vectors, search_box
from .structure import ADSORBATE, Structure

# Where each weight falls from 1 to 0, in shares of the reach.
_LISTENS = 0.6, 0.77
_SENDS = 0.77, 1.0
_LINKS = 0.78, 1.1
_PAIRS_AT_ONCE = 1_000_000


class Presence(NamedTuple):
    """Weights from 0 to 1. Whatever has the weight 0 can be left out."""

    nodes: Tensor
    edges: Tensor


def presence(
    vectors: Tensor, senders: Tensor, receivers: Tensor, is_adsorbate: Tensor, reach: float
) -> Presence:
    """The edge `vectors`, `[edges, 3]` in Å, include all that the adsorbate sends within reach.

    An atom near the adsorbate gathers messages and adds to the energy. One further out only sends
    messages, until it fades too. An edge also fades where its ends belong to adsorbates that are
    far apart. So periodic images do not see each other through the atoms between them, and a model
    from small cells sees the same graph in a large one.
    """
    squares = vectors.square().sum(1)
    from_adsorbate = is_adsorbate.index_select(0, senders)
    of_adsorbate = is_adsorbate.to(vectors.dtype)
    # By each edge from the adsorbate, and then for each atom by the shortest such edge.
    listening = _fading(squares, _LISTENS, reach) * from_adsorbate
    sending = _fading(squares, _SENDS, reach) * from_adsorbate
    listens = of_adsorbate.scatter_reduce(0, receivers, listening, "amax")
    sends = of_adsorbate.scatter_reduce(0, receivers, sending, "amax")

    # From each atom to the centre of the adsorbate atoms that reach it.
    zeros = vectors.new_zeros(of_adsorbate.shape[0], 3)
    weighted_sums = zeros.index_add(0, receivers, sending[:, None] * vectors)
    total_weights = of_adsorbate.index_add(0, receivers, sending).clamp(min=1e-12)
    to_centre = weighted_sums / total_weights[:, None]
    between_centres = (
        vectors + to_centre.index_select(0, senders) - to_centre.index_select(0, receivers)
    )
    links = _fading(between_centres.square().sum(1), _LINKS, reach)
    of_edges = links * sends.index_select(0, senders) * listens.index_select(0, receivers)
    return Presence(nodes=listens, edges=of_edges)


def _fading(squares: Tensor, shares: tuple[float, float], reach: float) -> Tensor:
    """From 1 to 0 between these shares of the reach, with zero slope at both.

    It takes squared lengths.
    """
    start, end = (share * reach for share in shares)
    left = ((end**2 - squares) / (end**2 - start**2)).clamp(0, 1)
    return left * left * (3 - 2 * left)


def around_adsorbate(
    structure: Structure, cutoff: float, reach: float, search: Search
) -> tuple[np.ndarray, Neighbors]:
    """The atoms within reach, and their edges: the adsorbate's, and all within the cutoff."""
    is_adsorbate = structure.tags == ADSORBATE
    if not is_adsorbate.any():
        raise structure.error("no atom has the tag 2, but the model needs an adsorbate.")
    atoms = _candidates(structure, is_adsorbate, reach)
    part = replace(
        structure, numbers=structure.numbers[atoms], positions=structure.positions[atoms]
    )
    try:
        edges = search(part, max(cutoff, reach))
    except UserError:
        search(structure, max(cutoff, reach))  # its message has the right indices
        raise
    vectors = edge_vectors(part, edges)
    squares = np.einsum("ij,ij->i", vectors, vectors)
    reaches = is_adsorbate[atoms][edges.senders] & (squares < reach**2)
    reached = np.union1d(edges.receivers[reaches], np.flatnonzero(is_adsorbate[atoms]))
    kept = np.flatnonzero(reaches | (squares < cutoff**2))
    return atoms[reached], edges.only(kept).among(reached)


def _candidates(structure: Structure, is_adsorbate: np.ndarray, reach: float) -> np.ndarray:
    """All atoms within reach and some more: those that near along the normal of each cell face."""
    inverse = np.linalg.inv(search_box(structure))
    fractions = structure.positions @ inverse
    limits = (reach + 1e-3) * np.sqrt((inverse * inverse).sum(0))
    is_near = np.zeros_like(is_adsorbate)
    portions = 1 + is_adsorbate.sum() * len(fractions) // _PAIRS_AT_ONCE
    for adsorbed in np.array_split(fractions[is_adsorbate], portions):
        offsets = fractions - adsorbed[:, None]
        offsets -= np.round(offsets) * structure.pbc
        is_near |= (np.abs(offsets) < limits).all(2).any(0)
    return np.flatnonzero(is_near)
