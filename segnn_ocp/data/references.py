"""Files of one reference energy for each element."""

import zipfile
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from ..errors import UserError, one_line
from ..storage.checkpoint import read_plain_file
from ..structures.structure import MAX_ATOMIC_NUMBER
from .formats.table import read_energy_table


def read_references(path: Path) -> np.ndarray:
    """By atomic number, from fairchem's `.npz` or `.pt`; or from a table of symbols, with NaN for
    the others.
    """
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".xlsx"):
        values = np.full(MAX_ATOMIC_NUMBER + 1, np.nan)
        for symbol, energy in read_energy_table(path).items():
            if not atomic_numbers.get(symbol.capitalize()):
                raise UserError(
                    f"{path} lists {symbol!r}, but element references need element symbols."
                )
            values[atomic_numbers[symbol.capitalize()]] = energy
        return values
    try:
        content = np.load(path) if path.suffix == ".npz" else read_plain_file(path)
        values = np.asarray(
            content["coeff" if "coeff" in content else "element_references"], dtype=float
        ).ravel()
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise UserError(
            f"{path} holds no element references under `coeff` ({one_line(error)})."
        ) from error
    return np.pad(values, (0, MAX_ATOMIC_NUMBER + 1))[: MAX_ATOMIC_NUMBER + 1]
