"""A search for neighbours whose time does not grow with the empty space between the atoms."""

import numpy as np


def search_tree(
    positions: np.ndarray, box: np.ndarray, pbc: np.ndarray, cutoff: float
) -> tuple[np.ndarray, ...]:
    """Receivers in rising order, senders, the senders' shifts, and distances."""
    from scipy.spatial import KDTree

    inverse = np.linalg.inv(box)
    wraps = -np.floor(positions @ inverse).astype(np.int64) * pbc
    inside = positions + wraps @ box
    margins = cutoff * np.linalg.norm(inverse, axis=0) + 1e-9  # in cells
    # The atoms, and their images as far as the cutoff reaches out of the cell.
    owners = np.arange(len(positions))
    images = wraps
    for axis in np.flatnonzero(pbc):
        steps = np.arange(-np.ceil(margins[axis]), np.ceil(margins[axis]) + 1, dtype=np.int64)
        levels = (positions[owners] @ inverse[:, axis] + images[:, axis])[:, None] + steps
        kept, step = np.nonzero(np.abs(levels - 0.5) <= 0.5 + margins[axis])
        owners, images = owners[kept], images[kept]
        images[:, axis] += steps[step]
    around = KDTree(positions[owners] + images @ box)
    pairs = KDTree(inside).sparse_distance_matrix(around, cutoff, output_type="ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    receivers, senders = pairs["i"], owners[pairs["j"]]
    shifts = (images[pairs["j"]] - wraps[receivers]).astype(np.int32)
    is_edge = (pairs["v"] < cutoff) & ((receivers != senders) | shifts.any(1))
    return receivers[is_edge], senders[is_edge], shifts[is_edge], pairs["v"][is_edge]
