"""A 90% interval for an IS2RE energy from a single model, out of the last layer's features.

Its width is the product of three things: how hard such surroundings were to learn, how far they lie
from those in training, and a factor that makes it cover 90% of the validation data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..models.atoms import AtomsSEGNN
from ..structures.scene import Scene
from ..structures.structure import ADSORBATE, Structure

COVERAGE = 0.9
FEWEST_SYSTEMS = 9  # to validate on; with fewer, no error can stand for the worst tenth
_RIDGE = 0.1  # of the features' variance
_UNLIKE = 1.7  # times the novelty that one validation system in a hundred exceeds


class Surroundings(NamedTuple):
    """Of the adsorbate's atoms, or for a model without roles of all atoms."""

    invariants: np.ndarray  # [atoms, channels]: the scalar features, and the lengths of the others
    numbers: np.ndarray  # [atoms]
    groups: np.ndarray  # [atoms], the molecule, if the molecules' energies add up


def surroundings_of(
    model: AtomsSEGNN, structure: Structure, features: np.ndarray, scene: Scene
) -> Surroundings:
    """`features` is `[atoms, irreps_hidden.dim]`."""
    atoms = structure.tags == ADSORBATE
    if not (model.input_rule.needs_tags and atoms.any()):
        atoms = np.ones_like(atoms)
    rows = features[atoms]
    columns = []
    start = 0
    for channels, irrep in model.network.irreps_hidden:
        block = rows[:, start : start + channels * irrep.dim].reshape(
            len(rows), channels, irrep.dim
        )
        columns.append(block[..., 0] if irrep.is_scalar() else np.linalg.norm(block, axis=2))
        start += channels * irrep.dim
    groups = scene.labels if model.is_additive else np.zeros(len(rows), int)
    return Surroundings(np.hstack(columns), structure.numbers[atoms], groups)


@dataclass
class Calibration:
    centre: np.ndarray  # [channels], and `spread` likewise: these standardise the invariants
    spread: np.ndarray
    elements: np.ndarray
    means: np.ndarray  # [elements, channels]
    whitening: np.ndarray  # [elements, channels, channels]
    difficulty: np.ndarray  # [channels + 2], a linear fit to the logarithm of the training errors
    factor: float = 1.0
    novelty_limit: float = math.inf
    width_of_guessing: float = 0.0  # eV, the half-width that the training labels' median would need

    @classmethod
    def of_training(
        cls, systems: Sequence[Surroundings], errors: np.ndarray, labels: np.ndarray
    ) -> "Calibration":
        rows = np.vstack([s.invariants for s in systems])
        numbers = np.concatenate([s.numbers for s in systems])
        centre = rows.mean(0)
        spread = rows.std(0) + 1e-3 * rows.std() + 1e-9
        rows = (rows - centre) / spread
        ridge = _RIDGE * np.eye(len(centre))
        elements = np.unique(numbers)
        means = np.array([rows[numbers == z].mean(0) for z in elements])
        covariances = np.array(
            [np.atleast_2d(np.cov(rows[numbers == z].T, ddof=0)) + ridge for z in elements]
        )
        whitening = np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32)
        inputs = np.array(
            [_summary((s.invariants - centre) / spread, s.groups.max() + 1) for s in systems]
        )
        shares = np.abs(errors) / [s.groups.max() + 1 for s in systems]
        logarithms = np.log(shares + 0.3 * shares.mean() + 1e-9)
        penalty = _RIDGE * len(inputs) * np.diag([1.0] * (len(centre) + 1) + [0.0])
        difficulty = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ logarithms)
        guessing = float(np.quantile(np.abs(labels - np.median(labels)), COVERAGE))
        return cls(
            centre, spread, elements, means, whitening, difficulty, width_of_guessing=guessing
        )

    def set_coverage(self, systems: Sequence[Surroundings], errors: np.ndarray) -> None:
        """By split conformal prediction, on systems that the model has not learned."""
        self.factor = 1.0
        widths, novelties = np.array([self._width_and_novelty(system) for system in systems]).T
        rank = min(math.ceil(COVERAGE * (len(systems) + 1)), len(systems))
        self.factor = float(np.sort(np.abs(errors) / widths)[rank - 1])
        self.novelty_limit = _UNLIKE * float(np.quantile(novelties, 0.99))

    def judge(self, system: Surroundings) -> tuple[float, bool]:
        """The interval's half-width in eV, and whether some atom's surroundings are unlike any in
        training.
        """
        width, novelty = self._width_and_novelty(system)
        return width, novelty > self.novelty_limit

    def _width_and_novelty(self, system: Surroundings) -> tuple[float, float]:
        rows = (system.invariants - self.centre) / self.spread
        novelties = np.zeros(len(system.numbers))
        for element in np.unique(system.numbers):
            atoms = system.numbers == element
            places = (
                np.flatnonzero(self.elements == element)
                if element in self.elements
                else range(len(self.elements))
            )
            distances = [
                np.linalg.norm((rows[atoms] - self.means[k]) @ self.whitening[k].T, axis=1)
                for k in places
            ]
            novelties[atoms] = np.maximum(np.max(distances, axis=0), 1.0)
        width = 0.0
        for group in range(system.groups.max() + 1):
            atoms = system.groups == group
            usual = self.difficulty[-1]
            # The fit says nothing far from the data, and must not narrow the interval there.
            difficulty = np.clip(_summary(rows[atoms], 1) @ self.difficulty, usual - 1, usual + 1.5)
            width += math.exp(difficulty) * float(novelties[atoms].mean())
        return self.factor * width, float(novelties.max())

    def stored(self) -> dict[str, Any]:
        return {
            name: torch.tensor(v) if isinstance(v, np.ndarray) else v
            for name, v in vars(self).items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None) -> "Calibration | None":
        if not stored:
            return None
        values: dict[str, Any] = {
            name: v.numpy() if isinstance(v, torch.Tensor) else v for name, v in stored.items()
        }
        return cls(**values)


def _summary(rows: np.ndarray, molecules: int) -> np.ndarray:
    return np.concatenate([rows.mean(0), [math.log(len(rows) / molecules), 1.0]])
