"""What the user is told where there is no adsorbate, or where several readings fit."""

import numpy as np
from ase.data import chemical_symbols

from ...errors import UserError, some
from ..structure import Structure

_SETTLE = "--adsorbate (in training dataset.train.adsorbate, in the calculator adsorbate=)"


class NoAdsorbateError(UserError):
    """The structure is a `kind` that has none: a bare slab, a lone molecule or the like."""

    kind = "structure"


class AmbiguousAdsorbateError(UserError):
    """Several readings fit, so the user has to choose."""


def no_adsorbate(structure: Structure, kind: str, detail: str = "") -> NoAdsorbateError:
    problem = (
        f"it is a {kind}{detail}, but the model needs an adsorbate on a surface. If it has one, "
        f"give {_SETTLE}."
    )
    error = NoAdsorbateError(str(structure.error(problem)))
    error.kind = kind
    return error


def question(
    structure: Structure, reason: str, candidates: np.ndarray, by_elements: bool = True
) -> UserError:
    names = (
        f"{chemical_symbols[structure.numbers[index]]} {index}" for index in candidates.tolist()
    )
    ways = "elements, indices" if by_elements else "indices"
    problem = (
        f"which atoms are the adsorbate? {reason} Candidates, counted from 0: {some(names, 12)}.\n"
        f"Settle it with {_SETTLE}: {ways} such as {candidates[0]}, or last:N for the last N "
        "atoms. Or give the bare slab with --slab."
    )
    return AmbiguousAdsorbateError(str(structure.error(problem)))
