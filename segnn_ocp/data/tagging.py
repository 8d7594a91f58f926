"""Tags for structures that come without them."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from ..atoms.structure import Structure
from ..errors import UserError


def parse_elements(text: str | None) -> list[int] | None:
    if text is None:
        return None
    symbols = [symbol.capitalize() for symbol in text.replace(",", " ").split()]
    if not symbols or not all(symbol in atomic_numbers for symbol in symbols):
        raise UserError(f"--adsorbate takes element symbols, such as H,C,O, not {text!r}.")
    return [atomic_numbers[symbol] for symbol in symbols]


def tag_by_elements(structure: Structure, adsorbate: list[int] | None) -> Structure:
    """Atoms of those elements are the adsorbate (2); of the others, fixed ones are 0 and free ones 1."""
    if adsorbate is None:
        return structure
    return replace(structure, tags=np.where(np.isin(structure.numbers, adsorbate), 2, ~structure.fixed))
