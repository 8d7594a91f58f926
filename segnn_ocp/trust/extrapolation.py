"""A potential's grade for each atom: how unlike the training data its surroundings are.

It is the Mahalanobis distance of the atom's last features from those of its element in training,
scaled so that one such atom in a hundred exceeds 1. `native/cpp/grade.hpp` computes the same.
"""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from e3nn.o3 import Irreps

from ..errors import DataWarning
from ..models.trained import Model
from ..structures.structure import Structure
from .uncertainty import invariants_of

log = logging.getLogger(__name__)

GRADES = "extrapolation_grades"  # their name among a prediction's results
HIGH_GRADE = 2.0
_QUANTILE = 0.99
_RIDGE = 0.03  # of the descriptors' variance
_COORDINATION_FLOOR = 0.1


def descriptors_of(irreps: Irreps, features: np.ndarray, coordination: np.ndarray) -> np.ndarray:
    """`[atoms, 2 channels]`: the invariants as they are, and divided by the coordination.

    With few neighbours all features fade towards one point, which lies among ordinary ones. The
    division moves it away from them.
    """
    invariants = invariants_of(irreps, features)
    return np.hstack([invariants, invariants / (coordination[:, None] + _COORDINATION_FLOOR)])


@dataclass(frozen=True)
class Grader:
    """A checkpoint stores these fields under their names."""

    elements: np.ndarray  # atomic numbers, in rising order
    means: np.ndarray  # [elements, descriptors]
    whitening: np.ndarray  # [elements, descriptors, descriptors], which multiplies from the right

    @classmethod
    def fitted(cls, descriptors: np.ndarray, numbers: np.ndarray) -> "Grader":
        elements, rows = np.unique(numbers, return_inverse=True)
        means = np.array([descriptors[numbers == element].mean(0) for element in elements])
        centred = descriptors - means[rows]
        spread = centred.std(0) + 1e-3 * descriptors.std() + 1e-9
        whitening = [
            _whitening(centred[numbers == element] / spread) / spread[:, None]
            for element in elements
        ]
        return cls(elements, means, np.array(whitening, dtype=np.float32))

    @classmethod
    def of(cls, training_data: Mapping[str, Any]) -> "Grader | None":
        stored = training_data.get("extrapolation")
        if not stored:
            return None
        return cls(**{name: np.asarray(value) for name, value in stored.items()})

    def stored(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(value) for name, value in vars(self).items()}

    def grades(self, descriptors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """That of an unknown element is infinite."""
        grades = np.full(len(numbers), np.inf)
        for place in np.flatnonzero(np.isin(self.elements, numbers)):
            atoms = numbers == self.elements[place]
            whitened = (descriptors[atoms] - self.means[place]) @ self.whitening[place]
            grades[atoms] = np.linalg.norm(whitened, axis=1)
        return grades


def _whitening(cloud: np.ndarray) -> np.ndarray:
    """For centred rows. Each is measured as if it had been left out, as a new atom will be."""
    count, width = cloud.shape
    covariance = cloud.T @ cloud / count + _RIDGE * np.eye(width)
    matrix = np.linalg.inv(np.linalg.cholesky(covariance)).T
    squares = ((cloud @ matrix) ** 2).sum(1)
    left_out = np.sqrt(squares / (1 - squares / count))
    return matrix / max(np.quantile(left_out, _QUANTILE), 1.0)


class Grading:
    """The grades of one potential, or the highest of an ensemble's members."""

    def __init__(self, members: Sequence[Model]) -> None:
        self._irreps = [member.network.irreps_hidden for member in members]
        graders = (Grader.of(member.training_data) for member in members)
        self._graders = [grader for grader in graders if grader]
        self._columns = list(pairwise(np.cumsum([0, *(irreps.dim for irreps in self._irreps)])))

    @classmethod
    def of(cls, members: Sequence[Model]) -> "Grading | None":
        """None, with a warning, unless all members have grades."""
        if all(member.training_data.get("extrapolation") for member in members):
            return cls(members)
        log.warning(
            "This potential cannot tell when it extrapolates. The best_checkpoint.pt of a run "
            "that the segnn trainer has finished can; resuming a finished run adds that."
        )
        return None

    def grades(
        self, numbers: np.ndarray, features: np.ndarray, coordination: np.ndarray
    ) -> np.ndarray:
        """The last two arguments have the members' columns side by side."""
        by_member = []
        for member, (first, end) in enumerate(self._columns):
            irreps = self._irreps[member]
            descriptors = descriptors_of(irreps, features[:, first:end], coordination[:, member])
            by_member.append(self._graders[member].grades(descriptors, numbers))
        return np.max(by_member, axis=0)


def flag_for(grades: np.ndarray) -> str:
    return "extrapolating" if grades.max() > HIGH_GRADE else ""


class ExtrapolationWatch:
    """Warns of the first prediction that extrapolates."""

    def __init__(self) -> None:
        self._has_warned = False

    def check(self, structure: Structure, results: Mapping[str, Any]) -> None:
        if self._has_warned or GRADES not in results or not results["flags"]:
            return
        self._has_warned = True
        grades = results[GRADES]
        atom = int(grades.argmax())
        problem = (
            f"the model extrapolates: atom {atom} ({chemical_symbols[structure.numbers[atom]]}) "
            f"has a grade of {grades[atom]:.2f}, where training data stay near or below 1. Check "
            "such frames with DFT. This is said only once."
        )
        warnings.warn(str(structure.error(problem)), DataWarning, stacklevel=2)
