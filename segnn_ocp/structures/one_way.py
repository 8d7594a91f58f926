"""Graphs in which the adsorbate listens to its support, and the support never to the adsorbate.

The support's features are then those of the bare surface. They do not depend on the size of the
cell, and structures on one support can share them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .neighbors import Neighbors, Search
from .structure import ADSORBATE, Structure

# adsorbate atoms; the search also finds the pairs between them, which are of no use
_SEARCHED_TOGETHER = 32


def one_way_edges(structure: Structure, edges: Neighbors) -> Neighbors:
    is_adsorbate = structure.tags == ADSORBATE
    if not is_adsorbate.any():
        raise structure.error("no atom has the tag 2, but the model needs an adsorbate.")
    kept = is_adsorbate[edges.receivers] | ~is_adsorbate[edges.senders]
    return Neighbors(
        edges.receivers[kept], edges.senders[kept], edges.shifts[kept], edges.num_atoms
    )


def runs_on_one_support(structures: Sequence[Structure]) -> Iterator[list[Structure]]:
    """Those that follow each other with exactly the same support, and with their adsorbate's atoms
    last.
    """
    run: list[Structure] = []
    previous = None
    for structure in structures:
        support = _support_bytes(structure)
        if run and (support is None or support != previous):
            yield run
            run = []
        run.append(structure)
        previous = support
    yield run


def _support_bytes(structure: Structure) -> bytes | None:
    count = int(np.count_nonzero(structure.tags != ADSORBATE))
    if count == len(structure.tags) or (structure.tags[count:] != ADSORBATE).any():
        return None
    parts = structure.numbers[:count], structure.positions[:count], structure.cell, structure.pbc
    return b"".join(part.tobytes() for part in parts)


def shared_graph(
    run: list[Structure], cutoff: float | None, search: Search
) -> tuple[np.ndarray, Neighbors]:
    """The first one's support and all adsorbates, counted through the whole run, and the edges
    among those atoms.
    """
    numbers, positions, tags = (
        np.concatenate([getattr(s, name) for s in run]) for name in ("numbers", "positions", "tags")
    )
    owners = np.repeat(np.arange(len(run)), [len(s.numbers) for s in run])
    atoms = np.flatnonzero((owners == 0) | (tags == ADSORBATE))
    numbers = numbers[atoms]
    positions = positions[atoms]
    owners = np.where(tags == ADSORBATE, owners, -1)[atoms]
    support = np.flatnonzero(owners < 0)
    # Each search takes the support and some whole adsorbates.
    searches = np.searchsorted(owners, owners) - len(support)
    searches //= max(_SEARCHED_TOGETHER, len(support))
    found = []
    for number in np.unique(searches[len(support) :]):
        nodes = np.concatenate([support, np.flatnonzero(searches == number)])
        crowd = replace(run[0], numbers=numbers[nodes], positions=positions[nodes], perturbed=True)
        receivers, senders, shifts, _ = search(crowd, cutoff)
        receivers = nodes[receivers]
        senders = nodes[senders]
        kept = (owners[senders] < 0) | (owners[senders] == owners[receivers])
        if number:
            kept &= owners[receivers] >= 0
        found.append((receivers[kept], senders[kept], shifts[kept]))
    receivers, senders, shifts = map(np.concatenate, zip(*found, strict=True))
    return atoms, Neighbors(receivers, senders, shifts, len(atoms))
