"""How high adsorbates start in a model's training data.

A direct model expects the same of new ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ase.data import chemical_symbols

from ...structures.anomalies import known_adsorbate
from ...structures.neighbors import edge_vectors, find_neighbors
from ...structures.structure import Structure

# By the binding element and its count of surface neighbours, as in "N 3": the height and the bond
# length, in Å.
Heights = Mapping[str, Sequence[float]]
_REACH = 4.0  # Å
_FIRST_SHELL = 1.15
_LOWEST = 0.8  # Å


def measure_heights(structures: Iterable[Structure]) -> dict[str, list[float]]:
    """Medians, for the adsorbate atom that is nearest to the surface."""
    measured = defaultdict(list)
    for structure in structures:
        adsorbate = known_adsorbate(structure)
        if adsorbate is None:
            continue
        edges = find_neighbors(structure, _REACH)
        edges = edges.only(np.flatnonzero(adsorbate[edges.receivers] & ~adsorbate[edges.senders]))
        if not len(edges.senders):
            continue
        to_surface = edge_vectors(structure, edges)
        lengths = np.linalg.norm(to_surface, axis=1)
        binding_atom = edges.receivers[lengths.argmin()]
        is_bond = (edges.receivers == binding_atom) & (lengths < _FIRST_SHELL * lengths.min())
        key = f"{chemical_symbols[structure.numbers[binding_atom]]} {is_bond.sum()}"
        height = np.linalg.norm(to_surface[is_bond].mean(0))
        measured[key].append([height, lengths[is_bond].mean()])
    return {key: np.median(values, axis=0).tolist() for key, values in measured.items()}


def start_height(
    heights: Heights, element: int, count: int, radius: float, usual_bond: float
) -> float:
    """Above a site of `count` atoms at `radius` from its centre.

    It is as in training, or else follows from the bond length on the most similar site there.
    """
    prefix = f"{chemical_symbols[element]} "
    by_count = {
        int(key.removeprefix(prefix)): values
        for key, values in heights.items()
        if key.startswith(prefix)
    }
    if count in by_count:
        height, _ = by_count[count]
        return height
    bond = usual_bond
    if by_count:
        most_similar = min(by_count, key=lambda other: abs(other - count))
        _, bond = by_count[most_similar]
    return max(bond**2 - radius**2, _LOWEST**2) ** 0.5
