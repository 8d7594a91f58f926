"""Random changes that leave an adsorption energy as it is, since users' slabs and poses are not the
data's.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.structure import Structure

_LEANING = ("OH", "SH", "H2O")  # these lie nearly flat on some sites


def thickened(slab: Structure, layers: int) -> Structure:
    """With further layers below, if it is three evenly stacked layers along z."""
    order = slab.positions[:, 2].argsort()
    bottom, middle, _ = np.array_split(order, 3)
    for step in slab.positions[bottom] - slab.positions[middle[0]]:
        offsets = (slab.positions[order[len(bottom) :]] + step)[:, None] - slab.positions
        gaps = np.linalg.norm(wrap_offsets(slab, offsets.reshape(-1, 3)), axis=1).reshape(
            offsets.shape[:2]
        )
        if (
            gaps.min(1).max() < 0.05
            and (slab.numbers[gaps.argmin(1)] == slab.numbers[order[len(bottom) :]]).all()
        ):
            atoms = np.concatenate([order, np.tile(bottom, layers)])
            moves = (
                np.repeat(np.arange(layers + 1), [len(order), *[len(bottom)] * layers])[:, None]
                * step
            )
            parts = {name: getattr(slab, name)[atoms] for name in ("numbers", "tags", "fixed")}
            return replace(slab, positions=slab.positions[atoms] + moves, **parts)
    return slab


def strain_of(size: float, rng: np.random.Generator) -> np.ndarray:
    """A matrix. Lattice constants differ by about a per cent between functionals."""
    return np.diag(1 + rng.normal(0, size) + rng.normal(0, size / 2, 3))


def varied_slab(slab: Structure, strain: np.ndarray, rng: np.random.Generator) -> Structure:
    """Strained, and at times as a relaxation would leave it: rumpled, with its top layer a little
    higher or lower.
    """
    positions = slab.positions @ strain
    if rng.random() < 0.4:
        positions[positions[:, 2] > positions[:, 2].max() - 0.5, 2] += rng.normal(0, 0.05)
        positions += rng.normal(0, 0.03, positions.shape)
    return replace(slab, positions=positions, cell=slab.cell @ strain)


def varied_poses(
    name: str, positions: np.ndarray, strain: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`[candidates, atoms, 3]`, the binding atom first.

    All are turned; some are also moved, tilted and flattened.
    """
    count = len(positions)
    is_varied = (rng.random(count) < 0.4)[:, None]
    binding = positions[:, 0] @ strain + is_varied * rng.normal(0, [0.07, 0.07, 0.2], (count, 3))
    if positions.shape[1] == 1:
        return binding[:, None]
    rest = (positions - positions[:, :1]) * (1 + rng.normal(0, 0.02, (count, 1, 1)))
    if name == "CH3":
        rest[..., 2] *= np.where(is_varied, rng.uniform(0, 1.3, (count, 1)), 1)
    angles = rng.uniform(0, [360, 80 if name in _LEANING else 25, 360], (count, 3))
    angles[:, 1] *= is_varied[:, 0]
    return binding[:, None] + rest @ Rotation.from_euler("zyz", angles, degrees=True).as_matrix()
