"""What lies within an adsorbate's reach.

Only that can change its adsorption energy, and only that is in its graph.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..errors import UserError
from .neighbors import Neighbors, Search, search_box
from .structure import ADSORBATE, Structure

# Where each weight falls from 1 to 0, in shares of the reach.
_LISTENS = 0.6, 0.77
_SENDS = 0.77, 1.0
_LINKS = 0.78, 1.1


class Presence(NamedTuple):
    """Weights from 0 to 1. Whatever has the weight 0 can be left out."""

    nodes: Tensor
    edges: Tensor


def presence(
    vectors: Tensor, senders: Tensor, receivers: Tensor, is_adsorbate: Tensor, reach: float
) -> Presence:
    """For edge `vectors` `[edges, 3]` in Å, among which are all that an adsorbate atom sends within
    the reach.

    An atom near the adsorbate gathers messages and adds to the energy. One further out only sends
    messages, until it fades too. An edge also fades where its ends belong to adsorbates that are
    far apart. So periodic images do not see each other through the atoms between them, and a model
    from small cells sees the same graph in a large one.
    """
    squares = vectors.square().sum(1)
    from_adsorbate = is_adsorbate.index_select(0, senders)
    own = is_adsorbate.to(vectors.dtype)
    listening, sending = (
        _fading(squares, shares, reach) * from_adsorbate for shares in (_LISTENS, _SENDS)
    )
    listens, sends = (
        own.scatter_reduce(0, receivers, weights, "amax") for weights in (listening, sending)
    )
    # From each atom to the centre of the adsorbate atoms that reach it.
    to_centre = vectors.new_zeros(own.shape[0], 3).index_add(
        0, receivers, sending[:, None] * vectors
    )
    to_centre = to_centre / own.index_add(0, receivers, sending).clamp(min=1e-12)[:, None]
    between_centres = (
        vectors + to_centre.index_select(0, senders) - to_centre.index_select(0, receivers)
    )
    links = _fading(between_centres.square().sum(1), _LINKS, reach)
    return Presence(
        listens, links * sends.index_select(0, senders) * listens.index_select(0, receivers)
    )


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
    """The atoms within reach, and among them the edges within the cutoff and all that the adsorbate
    sends.
    """
    is_adsorbate = structure.tags == ADSORBATE
    if not is_adsorbate.any():
        raise structure.error("no atom has the tag 2, but the model needs an adsorbate.")
    atoms = _candidates(structure, is_adsorbate, reach)
    part = replace(
        structure, numbers=structure.numbers[atoms], positions=structure.positions[atoms]
    )
    try:
        receivers, senders, shifts, count = search(part, max(cutoff, reach))
    except UserError:
        search(structure, max(cutoff, reach))  # its message has the right indices
        raise
    vectors = (
        part.positions.take(senders, axis=0)
        - part.positions.take(receivers, axis=0)
        + shifts @ part.cell
    )
    squares = np.einsum("ij,ij->i", vectors, vectors)
    reaches = is_adsorbate[atoms][senders] & (squares < reach**2)
    reached = np.union1d(receivers[reaches], np.flatnonzero(is_adsorbate[atoms]))
    kept = np.flatnonzero(reaches | (squares < cutoff**2))
    return atoms[reached], Neighbors(receivers[kept], senders[kept], shifts[kept], count).among(
        reached
    )


def _candidates(structure: Structure, is_adsorbate: np.ndarray, reach: float) -> np.ndarray:
    """All atoms within reach and some more: those that are that near along the normal of each of
    the cell's faces.
    """
    inverse = np.linalg.inv(search_box(structure)) if structure.pbc.any() else np.eye(3)
    fractions = structure.positions @ inverse
    near = np.zeros_like(is_adsorbate)
    limits = (reach + 1e-3) * np.sqrt((inverse * inverse).sum(0))
    for own in np.array_split(
        fractions[is_adsorbate], 1 + is_adsorbate.sum() * len(near) // 1_000_000
    ):
        offsets = fractions - own[:, None]
        near |= (np.abs(offsets - np.round(offsets) * structure.pbc) < limits).all(2).any(0)
    return np.flatnonzero(near)
