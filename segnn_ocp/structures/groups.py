"""Groups of things that are linked to each other, such as the atoms of a molecule."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Pairs = frozenset[tuple[int, int]]


def linked_groups(count: int, links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The groups of 0 to count - 1 that these links connect. A link may join more than two.

    Each group is in rising order, and so are the groups by their first members.
    """
    pairs = frozenset((first, other) for first, *others in links for other in others)
    groups: dict[int, list[int]] = {}
    for member, label in enumerate(_labels(count, pairs)):
        groups.setdefault(label, []).append(member)
    return list(groups.values())


@lru_cache(maxsize=16)  # screening asks about the same molecule on every site
def _labels(count: int, pairs: Pairs) -> tuple[int, ...]:
    first, second = np.array(list(pairs), dtype=np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(pairs)), (first, second)), shape=(count, count))
    _, labels = connected_components(graph, directed=False)
    return tuple(labels.tolist())
