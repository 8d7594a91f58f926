"""Choosing the structures whose labels would remove most of a model's doubt about a pool.

The model's errors are pictured as a Gaussian process: each has the size of the structure's doubt,
and two are the more alike, the nearer the structures' descriptors lie.
"""

import numpy as np
from scipy.spatial.distance import cdist

_MOST_COMPARED = 4_000  # structures; each pair of them takes memory


def most_instructive(doubts: np.ndarray, descriptors: np.ndarray, count: int) -> list[int]:
    """Rows of `doubts`, `[structures]`, and `descriptors`, `[structures, features]`; best first."""
    doubts = _finite(doubts)
    rows = _shortlist(doubts, max(_MOST_COMPARED, 2 * count))
    covariance = _likeness(descriptors[rows]) * np.outer(doubts[rows], doubts[rows])
    floor = 1e-6 * doubts[rows] ** 2  # for a copy of a chosen structure, which has no doubt left
    chosen: list[int] = []
    for _ in range(count):
        variances = covariance.diagonal() + floor
        gains = np.einsum("ij,ij->i", covariance, covariance) / variances
        gains[chosen] = -np.inf
        best = int(gains.argmax())
        chosen.append(best)
        covariance -= np.outer(covariance[best], covariance[best] / variances[best])
    return rows[chosen].tolist()


def _finite(doubts: np.ndarray) -> np.ndarray:
    """What the model cannot judge at all is the most doubtful."""
    is_known = np.isfinite(doubts)
    highest = max(doubts[is_known].max(initial=0), 1e-9)
    return np.where(is_known, doubts / highest, 2).clip(1e-6)


def _shortlist(doubts: np.ndarray, size: int) -> np.ndarray:
    """The most doubtful structures, and as many from all over the pool."""
    if len(doubts) <= size:
        return np.arange(len(doubts))
    most_doubtful = np.argsort(-doubts, kind="stable")[: size // 2]
    return np.union1d(most_doubtful, np.linspace(0, len(doubts) - 1, size // 2).astype(int))


def _likeness(descriptors: np.ndarray) -> np.ndarray:
    """1 for equal rows, and 1/e at the mean distance."""
    spread = descriptors.std(0)
    standardised = descriptors / (spread + 0.1 * spread.mean() + 1e-12)
    distances = cdist(standardised, standardised)
    return np.exp(-distances / (distances.mean() + 1e-12))
