"""Changes of a slab that truly leave its adsorption energies as they are.

DFT relaxes the top layers whatever their start, and layers far below them hardly count. Strain in
the plane is no such change.
"""

from dataclasses import replace

import numpy as np
import torch

from segnn_ocp.structures.batch import Batch
from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.seats.graph import contacts
from segnn_ocp.structures.seats.sizes import RADII
from segnn_ocp.structures.structure import ADSORBATE, Structure

# Each is a standard deviation, or the largest one.
_SPACING = 0.015  # of the distances between the layers
_TOP_LAYER = 0.05  # Å
_EACH_ATOM = 0.05, 0.05, 0.1  # Å
_RISE = 3.5  # Å of height for each Å of radius, as when silver is squeezed out of ruthenium
_HIGHEST_RISE = 0.45  # Å
_SETTLING_STEPS = 4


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


def loosen(batch: Batch, slabs: np.ndarray, share: float, rng: np.random.Generator) -> None:
    """Moves the atoms of this share of the slabs as a relaxation might. They lie along z.

    `slabs` has the number of each node's slab.
    """
    count = slabs.max() + 1
    is_support = (batch.node_tags != ADSORBATE).numpy()
    heights = batch.positions[batch.nodes, 2].numpy()
    tops = np.full(count, -np.inf)
    np.maximum.at(tops, slabs[is_support], heights[is_support])
    depths = tops[slabs] - heights
    is_on_top = is_support & (depths < 0.5)
    radii = RADII[batch.node_numbers.numpy()]
    mean_radii = np.bincount(slabs, radii * is_on_top) / np.bincount(slabs, is_on_top)
    rises = (radii - mean_radii[slabs]) * rng.uniform(0, _RISE, count)[slabs]
    rises = rises.clip(-_HIGHEST_RISE, _HIGHEST_RISE) + rng.normal(0, _TOP_LAYER, count)[slabs]

    moves = rng.normal(0, _EACH_ATOM, (len(slabs), 3)) * rng.random(count)[slabs, None]
    moves[:, 2] += depths * rng.normal(0, _SPACING, count)[slabs] + rises * is_on_top
    moves *= (is_support & (rng.random(count) < share)[slabs])[:, None]
    moves += _moves_of_seats(batch, moves)
    batch.positions = batch.positions.index_add(0, batch.nodes, torch.from_numpy(moves).float())


def _moves_of_seats(batch: Batch, of_atoms: np.ndarray) -> np.ndarray:
    """Each settles on the atoms of its site again."""
    vectors = batch.edge_vectors()
    is_contact = contacts(batch, vectors)
    seats = batch.receivers[is_contact].numpy()
    to_atoms = (vectors[is_contact] - batch.moves[seats]).numpy()
    reaches = np.linalg.norm(to_atoms, axis=1, keepdims=True)
    shifts = of_atoms[batch.senders[is_contact].numpy()]
    counts = np.bincount(seats, minlength=len(of_atoms)).clip(min=1)[:, None]

    def mean_over_site(values: np.ndarray) -> np.ndarray:
        sums = np.zeros_like(of_atoms)
        np.add.at(sums, seats, values)
        return sums / counts

    moves = mean_over_site(shifts)
    for _ in range(_SETTLING_STEPS):
        to_ball = moves[seats] - to_atoms - shifts
        to_ball *= reaches / np.linalg.norm(to_ball, axis=1, keepdims=True)
        moves = mean_over_site(to_atoms + shifts + to_ball)
    return moves
