"""How high adsorbates start in a model's training data.

A direct model expects the same of new ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ase.data import chemical_symbols

from ...structures.anomalies import known_adsorbate
from ...structures.neighbors import find_neighbors
from ...structures.structure import Structure

# By the binding element and its count of surface neighbours, as in "N 3": the height and the bond
# length, in Å.
Heights = Mapping[str, Sequence[float]]
_REACH = 4.0  # Å
_FIRST_SHELL = 1.15
_LOWEST = 0.8  # Å


def measure_heights(structures: Iterable[Structure]) -> dict[str, list[float]]:
    """Medians, for the adsorbate atom that is nearest to the surface."""
    found = defaultdict(list)
    for structure in structures:
        adsorbate = known_adsorbate(structure)
        if adsorbate is None:
            continue
        i, j, shifts, _ = find_neighbors(structure, _REACH)
        across = adsorbate[i] & ~adsorbate[j]
        if not across.any():
            continue
        vectors = (structure.positions[j] - structure.positions[i] + shifts @ structure.cell)[
            across
        ]
        lengths = np.linalg.norm(vectors, axis=1)
        owners = i[across]
        binding = owners[lengths.argmin()]
        shell = (owners == binding) & (lengths < _FIRST_SHELL * lengths.min())
        key = f"{chemical_symbols[structure.numbers[binding]]} {shell.sum()}"
        found[key].append([np.linalg.norm(vectors[shell].mean(0)), lengths[shell].mean()])
    return {key: np.median(values, axis=0).tolist() for key, values in found.items()}


def start_height(
    heights: Heights, element: int, count: int, radius: float, usual_bond: float
) -> float:
    """Above `count` atoms at `radius` from their centre: as in training, or else with the nearest
    known bond length.
    """
    prefix = f"{chemical_symbols[element]} "
    known = {
        int(key.removeprefix(prefix)): values
        for key, values in heights.items()
        if key.startswith(prefix)
    }
    if count in known:
        return known[count][0]
    bond = known[min(known, key=lambda other: abs(other - count))][1] if known else usual_bond
    return max(bond**2 - radius**2, _LOWEST**2) ** 0.5
