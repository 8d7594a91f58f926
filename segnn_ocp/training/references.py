"""Fitting a reference value for each element, and knowing the compositions that it settles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..structures.structure import MAX_ATOMIC_NUMBER

ELEMENTS = MAX_ATOMIC_NUMBER + 1
_RANK_TOLERANCE = 1e-9


class Compositions(NamedTuple):
    """The distinct ones of a data set."""

    counts: np.ndarray  # [compositions, atomic numbers]
    means: np.ndarray  # [compositions], of their labels
    frames: np.ndarray  # [compositions], how many samples have each
    examples: list[int]  # a sample of each

    @classmethod
    def of(cls, samples: Iterable[tuple[int, np.ndarray, float]]) -> "Compositions":
        """From each sample's index, atomic numbers and label."""
        by_counts: dict[bytes, tuple[float, int, int]] = {}
        for index, numbers, label in samples:
            key = np.bincount(numbers, minlength=ELEMENTS).astype(np.int32).tobytes()
            total, frame_count, example = by_counts.get(key, (0.0, 0, index))
            by_counts[key] = total + label, frame_count + 1, example
        counts = np.frombuffer(b"".join(by_counts), np.int32).reshape(-1, ELEMENTS)
        totals, frames, examples = zip(*by_counts.values(), strict=True)
        return cls(counts, np.divide(totals, frames), np.array(frames), list(examples))

    def fitted(self, given: np.ndarray) -> np.ndarray:
        """Least squares over all samples, for the elements that are NaN in `given`."""
        known = np.nan_to_num(given)
        weights = np.sqrt(self.frames)
        unknown = np.isnan(given) & self.counts.any(0)
        rest = (self.means - self.counts @ known) * weights
        known[unknown] = np.linalg.lstsq(
            self.counts[:, unknown] * weights[:, None], rest, rcond=None
        )[0]
        return known

    def spanning_examples(self) -> list[int]:
        """A few samples, from whose compositions all others can be made."""
        rest = self.counts[:, self.counts.any(0)].astype(float)
        examples: list[int] = []
        while len(examples) < rest.shape[1]:
            sizes = np.linalg.norm(rest, axis=1)
            if sizes.max() < 1e-6:
                break
            direction = rest[sizes.argmax()] / sizes.max()
            rest -= np.outer(rest @ direction, direction)
            examples.append(self.examples[sizes.argmax()])
        return examples


def span_of(*rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows `[rank, atomic numbers]` for all sums of these compositions."""
    stacked = np.concatenate([np.asarray(part, dtype=float).reshape(-1, ELEMENTS) for part in rows])
    sizes, vectors = np.linalg.eigh(stacked.T @ stacked)
    return vectors.T[sizes > 1e-13 * max(sizes.max(), 1.0)]


def least_change(counts: np.ndarray, errors: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """The change of the references that best removes these errors of structures with these
    `counts`.

    `settled` spans the compositions that earlier data have fixed. They move only as far as nothing
    else will do.
    """
    free = np.eye(ELEMENTS) - settled.T @ settled
    by_free = counts @ free
    by_settled = counts @ settled.T
    solve_free = _inverse(by_free, np.abs(counts).max())
    beyond_free = by_settled - by_free @ (solve_free @ by_settled)
    moved = _inverse(beyond_free, np.abs(counts).max()) @ errors
    change = settled.T @ moved + free @ (solve_free @ (errors - by_settled @ moved))
    return np.where(np.abs(change) < 1e-9, 0.0, change)


def _inverse(matrix: np.ndarray, scale: float) -> np.ndarray:
    """The pseudo-inverse, which takes for zero what is only rounding of numbers of this size."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * scale * len(matrix)
    return right[kept].T / sizes[kept] @ left[:, kept].T
