"""What some formats leave unsaid, so that the user has to say it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from ...errors import UserError

WHERE_TO_SAY = "in `convert --forces` as --{0}, in training as dataset.train.{1}"


@dataclass(frozen=True)
class Hints:
    energy_unit: str | None = None
    length_unit: str | None = None
    species: tuple[str, ...] = ()  # the elements of the types 0, 1 and so on
    # three lengths or nine components in Å; empty for a molecule
    cell: tuple[float, ...] | None = None
    total_energies: bool = False  # of OC20's frames


def question(path: Path, lacks: str, option: str, example: str) -> UserError:
    return UserError(
        f"{path} {lacks}. Say it, such as {example}: "
        f"{WHERE_TO_SAY.format(option.replace('_', '-'), option)}."
    )


def numbers_of_types(
    path: Path, types: np.ndarray, species: tuple[str, ...] | list[str]
) -> np.ndarray:
    if types.min() < 0:
        raise UserError(f"{path} has the atom type {types.min()}, but types count from 0.")
    if len(species) <= types.max() or not all(
        atomic_numbers.get(symbol.capitalize()) for symbol in species
    ):
        lacks = (
            f"numbers its atoms' types from 0 to {types.max()}, and does not say which elements "
            "they are"
        )
        raise question(path, lacks, "species", "Cu,O")
    return np.array([atomic_numbers[symbol.capitalize()] for symbol in species])[types]
