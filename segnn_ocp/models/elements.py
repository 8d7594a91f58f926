"""The elements, compositions and sizes that a model has seen."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ..errors import DataWarning
from ..structures.structure import Structure

_FAR_SIZE = 1.5
_LARGEST_OF_OC20 = 225


class ElementWatch:
    """Warns once about each element that training never saw."""

    def __init__(self, seen: Iterable[int]) -> None:
        self.known = set(seen)

    def check(self, numbers: Iterable[int], where: str) -> None:
        unseen = sorted(set(numbers) - self.known)
        if self.known and unseen:
            self.known.update(unseen)
            names = ", ".join(chemical_symbols[z] for z in unseen)
            message = (
                f"{where}: {names} never occurred in training, so predictions with it are "
                "unreliable."
            )
            warnings.warn(message, DataWarning, stacklevel=2)


class CompositionWatch:
    """Warns once about a composition for which the training data fix no sum of references."""

    def __init__(self, spans: Mapping[str, Any]) -> None:
        self.spans = {name: np.asarray(span, dtype=float) for name, span in spans.items()}

    def check(self, structure: Structure) -> None:
        for name, span in list(self.spans.items()):
            counts = np.bincount(structure.numbers, minlength=span.shape[1])
            unexplained = counts - span.T @ (span @ counts)
            if np.abs(unexplained).max() > 1e-4:
                del self.spans[name]
                problem = (
                    f"its composition is no sum of those in training, so its {name} may be off by "
                    "a constant of any size. Forces, and differences at one composition, are not "
                    "affected."
                )
                warnings.warn(str(structure.error(problem)), DataWarning, stacklevel=2)


class SizeWatch:
    """Warns once that a mean over all atoms makes a site's energy depend on the cell's size."""

    def __init__(self, trained_sizes: Sequence[int] | None) -> None:
        """If they are not recorded, the first structure and OC20's largest stand in for them."""
        self.sizes = trained_sizes
        self.is_recorded = trained_sizes is not None
        self.has_warned = False

    def check(self, structure: Structure, size: int) -> None:
        self.sizes = self.sizes or [size, size]
        fewest, most = self.sizes
        is_far = not fewest / _FAR_SIZE <= size <= most * _FAR_SIZE
        is_beyond_oc20 = not self.is_recorded and len(structure.numbers) > _LARGEST_OF_OC20
        if self.has_warned or not (is_far or is_beyond_oc20):
            return
        self.has_warned = True
        trained = "had sizes that the checkpoint does not record"
        if self.is_recorded:
            trained = f"had {fewest} to {most}"
        problem = (
            f"its graph has {size} atoms, and those in training {trained}. This model averages "
            "over the atoms, so its energy drifts with the size of the cell. Use cells like "
            "those in training, or train with adsorbate_reach."
        )
        warnings.warn(str(structure.error(problem)), DataWarning, stacklevel=2)
