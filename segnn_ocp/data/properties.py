"""Any labelled property of a structure, by the kind that its target describes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import some
from ..models.targets import Target
from ..structures.structure import Structure
from .files import find_files
from .formats.names import RELAXATION_FIRST
from .formats.units import IN_EV
from .reader import read_structures


@dataclass(frozen=True)
class EveryFrame:
    """For a `Collection` of structures as they stand. Their properties stay in `info`."""

    def files(self, sources: Sequence[str]) -> list[Path]:
        return find_files(sources, RELAXATION_FIRST, frames=True)

    def read(self, path: Path) -> Iterator[Structure]:
        return read_structures(path, frames=True)

    def label(self, structure: Structure) -> Structure:
        return structure

    def require(self, structure: Structure) -> Structure:
        return structure


def property_of(structure: Structure, name: str, target: Target) -> np.ndarray:
    """`[1 or atoms, components]`, with NaN where the structure has no label."""
    key = target.key or name
    given = structure.info.get(key)
    if isinstance(given, float) and math.isfinite(given) and target.is_one_number:
        return np.array([[given * _factor(structure, name)]])  # the usual case, made quick
    shape = target.shape(len(structure.numbers))
    rows = len(structure.numbers) if target.level == "atom" else 1
    if key not in structure.info:
        return np.full((rows, target.components), np.nan)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = None
    # ASE reads a word without "=" as True.
    if values is None or isinstance(given, bool) or np.isinf(values).any():
        raise structure.error(
            f"its {key} should hold numbers, not {str(given)[:40]!r}. Leave it out where unknown."
        )
    if values.ndim == 0 and np.isnan(values):
        return np.full((rows, target.components), np.nan)
    if values.squeeze().shape != tuple(size for size in shape if size != 1):
        raise structure.error(
            f"its {key} has the shape {list(values.shape)}, but a {target.type} for each "
            f"{target.level} needs {list(shape) or 'one number'}. Check the level and type of "
            f"targets.{name}."
        )
    return _factor(structure, name) * values.reshape(rows, target.components)


def _factor(structure: Structure, name: str) -> float:
    return IN_EV[structure.energy_unit or "eV"] if name == "energy" else 1.0


def keys_of(structure: Structure) -> str:
    return some(structure.info, 12) or "none"
