"""QM9's 12 targets, and their conversion to the paper's units."""

import numpy as np

MEV_PER_HARTREE = 27211.386246

# In the order of the original files.
UNITS = {
    "mu": "D",
    "alpha": "bohr³",
    "homo": "meV",
    "lumo": "meV",
    "gap": "meV",
    "r2": "bohr²",
    "zpve": "meV",
    "u0": "meV",
    "u": "meV",
    "h": "meV",
    "g": "meV",
    "cv": "cal/(mol K)",
}
ELEMENTS = {"H": 1, "C": 6, "N": 7, "O": 8, "F": 9}

# Hartree, for H, C, N, O and F (Ramakrishnan et al. 2014)
FREE_ATOMS = {
    "u0": (-0.500273, -37.846772, -54.583861, -75.064579, -99.718730),
    "u": (-0.498857, -37.845355, -54.582445, -75.063163, -99.717314),
    "h": (-0.497912, -37.844411, -54.581501, -75.062219, -99.716370),
    "g": (-0.510927, -37.861317, -54.598897, -75.079532, -99.733544),
}


def in_paper_units(target: str, raw: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """From `raw` `[molecules, 12]` in the original units; `numbers` is `[molecules, atoms]`, padded
    with 0.
    """
    values = raw[:, list(UNITS).index(target)]
    if target in FREE_ATOMS:
        per_element = np.zeros(max(ELEMENTS.values()) + 1)
        per_element[list(ELEMENTS.values())] = FREE_ATOMS[target]
        values = values - per_element[numbers].sum(1)
    return values * MEV_PER_HARTREE if UNITS[target] == "meV" else values
