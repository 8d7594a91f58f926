"""Noisy nodes (Godwin et al. 2022), by the IS2RE recipe of Liao and Smidt 2023."""

from dataclasses import replace

import numpy as np

from .neighbors import wrap_offsets
from .structure import Structure


def moving_atoms(structure: Structure) -> np.ndarray:
    """Surface and adsorbate atoms; without tags, all that are not fixed."""
    return (structure.tags > 0) & ~structure.fixed if structure.tags.any() else ~structure.fixed


def displacements(structure: Structure) -> np.ndarray:
    """`[atoms, 3]` in Å to the relaxed positions, which a file may have wrapped into the cell."""
    if structure.relaxed_positions is None:
        return np.zeros_like(structure.positions)
    return wrap_offsets(structure, structure.relaxed_positions - structure.positions)


def perturb(
    structure: Structure, probability: float, sigma: float, rng: np.random.Generator
) -> Structure:
    """With that probability, moves atoms part of the way to relaxed, with noise of `sigma` Å."""
    if structure.relaxed_positions is None or rng.random() >= probability:
        return structure
    count = len(structure.numbers)
    steps = rng.random((count, 1)) * displacements(structure) + rng.normal(0, sigma, (count, 3))
    return replace(
        structure,
        positions=structure.positions + steps * moving_atoms(structure)[:, None],
        perturbed=True,
    )
