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
from e3nn.o3 import Irreps

from ..models.atoms import AtomsSEGNN
from ..structures.structure import ADSORBATE, Structure
from .scene import Scene

COVERAGE = 0.9
FEWEST_SYSTEMS = 9  # to validate on; with fewer, no error can stand for the worst tenth
_RIDGE = 0.1  # of the features' variance
_UNLIKE = 1.7  # times the novelty that one validation system in a hundred exceeds


class Surroundings(NamedTuple):
    """Of the adsorbate's atoms, or for a model without roles of all atoms."""

    invariants: np.ndarray  # [atoms, channels]: the scalar features, and the lengths of the others
    numbers: np.ndarray  # [atoms]
    groups: np.ndarray  # [atoms], the molecule, if the molecules' energies add up

    @property
    def molecule_count(self) -> int:
        return int(self.groups.max()) + 1


def surroundings_of(
    model: AtomsSEGNN, structure: Structure, features: np.ndarray, scene: Scene
) -> Surroundings:
    """`features` is `[atoms, irreps_hidden.dim]`."""
    atoms = structure.tags == ADSORBATE
    if not (model.input_rule.needs_tags and atoms.any()):
        atoms = np.ones_like(atoms)
    invariants = invariants_of(model.network.irreps_hidden, features[atoms])
    groups = scene.labels if model.is_additive else np.zeros(len(invariants), int)
    return Surroundings(invariants, structure.numbers[atoms], groups)


def invariants_of(irreps: Irreps, features: np.ndarray) -> np.ndarray:
    """`[atoms, channels]`: the scalar features, and the lengths of the others."""
    invariants = []
    for (channels, irrep), columns in zip(irreps, irreps.slices(), strict=True):
        block = features[:, columns].reshape(len(features), channels, irrep.dim)
        invariants.append(block[..., 0] if irrep.is_scalar() else np.linalg.norm(block, axis=2))
    return np.hstack(invariants)


@dataclass
class Calibration:
    """A checkpoint stores these fields under their names."""

    centre: np.ndarray  # [channels], and `spread` likewise: these standardise the invariants
    spread: np.ndarray
    elements: np.ndarray  # the atomic numbers in training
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
        """It is complete only after `set_coverage`."""
        rows = np.vstack([system.invariants for system in systems])
        centre = rows.mean(0)
        spread = rows.std(0) + 1e-3 * rows.std() + 1e-9
        standardised = [
            system._replace(invariants=(system.invariants - centre) / spread) for system in systems
        ]
        elements, means, whitening = _clouds_by_element(standardised)
        difficulty = _fitted_difficulty(standardised, errors)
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
        """The half-width in eV, and whether an atom's surroundings are unlike any in training."""
        width, novelty = self._width_and_novelty(system)
        return width, novelty > self.novelty_limit

    def _width_and_novelty(self, system: Surroundings) -> tuple[float, float]:
        rows = (system.invariants - self.centre) / self.spread
        novelties = self._novelties(rows, system.numbers)
        usual = self.difficulty[-1]
        width = 0.0
        for molecule in range(system.molecule_count):
            atoms = system.groups == molecule
            # The fit says nothing far from the data, and must not narrow the interval there.
            difficulty = np.clip(_summary(rows[atoms], 1) @ self.difficulty, usual - 1, usual + 1.5)
            width += math.exp(difficulty) * float(novelties[atoms].mean())
        return self.factor * width, float(novelties.max())

    def _novelties(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Each atom's Mahalanobis distance from the atoms of its element in training, at least 1.

        An element that training lacks gets the largest distance from any element.
        """
        novelties = np.ones(len(numbers))
        for element in np.unique(numbers):
            atoms = numbers == element
            clouds = np.flatnonzero(self.elements == element)
            if not len(clouds):
                clouds = np.arange(len(self.elements))
            for cloud in clouds:
                whitened = (rows[atoms] - self.means[cloud]) @ self.whitening[cloud].T
                novelties[atoms] = np.maximum(novelties[atoms], np.linalg.norm(whitened, axis=1))
        return novelties

    def stored(self) -> dict[str, Any]:
        return {
            name: torch.tensor(value) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None) -> "Calibration | None":
        if not stored:
            return None
        fields: dict[str, Any] = {
            name: value.numpy() if isinstance(value, torch.Tensor) else value
            for name, value in stored.items()
        }
        return cls(**fields)


def _clouds_by_element(systems: list[Surroundings]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The elements, and for the invariants of each their mean and the matrix that whitens them."""
    rows = np.vstack([system.invariants for system in systems])
    numbers = np.concatenate([system.numbers for system in systems])
    elements = np.unique(numbers)
    clouds = [rows[numbers == element] for element in elements]
    means = np.array([cloud.mean(0) for cloud in clouds])
    ridge = _RIDGE * np.eye(rows.shape[1])
    covariances = np.array([np.atleast_2d(np.cov(cloud.T, ddof=0)) + ridge for cloud in clouds])
    whitening = np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32)
    return elements, means, whitening


def _fitted_difficulty(systems: list[Surroundings], errors: np.ndarray) -> np.ndarray:
    """A ridge regression from each system's `_summary` to its logarithmic error per molecule."""
    summaries = np.array([_summary(system.invariants, system.molecule_count) for system in systems])
    per_molecule = np.abs(errors) / [system.molecule_count for system in systems]
    logarithms = np.log(per_molecule + 0.3 * per_molecule.mean() + 1e-9)
    penalty = _RIDGE * len(systems) * np.eye(summaries.shape[1])
    penalty[-1, -1] = 0  # the constant is free
    return np.linalg.solve(summaries.T @ summaries + penalty, summaries.T @ logarithms)


def _summary(rows: np.ndarray, molecule_count: int) -> np.ndarray:
    """The mean invariants, the logarithm of a molecule's size, and a constant."""
    return np.concatenate([rows.mean(0), [math.log(len(rows) / molecule_count), 1.0]])
