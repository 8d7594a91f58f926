"""The ways in which a user names the adsorbate."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ...errors import UserError
from ..structure import MAX_ATOMS, Structure
from .matching import lacking_in


@dataclass(frozen=True)
class Selection:
    """One of: atomic numbers, indices from 0, a count of last atoms, or what a bare slab lacks."""

    elements: tuple[int, ...] = ()
    indices: tuple[int, ...] = ()
    last: int = 0
    # Data sets' fingerprints hold the repr, so it stays as it is.
    # sorted atoms, if a molecule was named
    formula: tuple[int, ...] = field(default=(), repr=False, compare=False)
    slabs: tuple[Structure, ...] = field(default=(), repr=False, compare=False)

    def mask(self, structure: Structure) -> np.ndarray:
        count = len(structure.numbers)
        if self.slabs:
            return lacking_in(self.slabs, structure)
        if self.elements:
            return np.isin(structure.numbers, self.elements)
        if self.last > count:
            raise structure.error(
                f"it has {count} atoms, so its last {self.last} atoms cannot be the adsorbate."
            )
        if self.indices and max(self.indices) >= count:
            raise structure.error(
                f"it has {count} atoms, so atom {max(self.indices)}, counted from 0, cannot be the "
                "adsorbate."
            )
        mask = np.zeros(count, dtype=bool)
        if self.indices:
            mask[list(self.indices)] = True
        else:
            mask[count - self.last :] = True
        return mask


def parse_selection(given: str | int | Iterable[str | int] | None) -> Selection | None:
    """`H,C,O` or `CO` for elements, `36,37` or `36-40` for indices, and `last:2`.

    Lists may stand for the commas.
    """
    if given is None:
        return None
    if isinstance(given, Iterable) and not isinstance(given, str):
        text = ",".join(map(str, given))
    else:
        text = str(given)
    if last := re.fullmatch(r"\s*last[:= ]*([1-9]\d*)\s*", text, re.IGNORECASE):
        return Selection(last=int(last[1]))
    words = text.replace(",", " ").split()
    indices = [_indices(word) for word in words]
    if words and all(indices):
        return Selection(indices=tuple(chain(*indices)))
    elements = [_elements(word) for word in words]
    if words and all(elements):
        formula = _formula(words[0]) if len(words) == 1 else ()
        return Selection(elements=tuple(chain(*elements)), formula=formula)
    raise UserError(
        "--adsorbate takes element symbols (H,C,O), atom indices from 0 (36,37 or 36-40) or "
        f"last:N, not {text!r}."
    )


def _indices(word: str) -> range:
    """Of `36` or `36-40`. Any other word has none."""
    span = re.fullmatch(r"(\d+)(?:-(\d+))?", word)
    if span is None:
        return range(0)
    last = int(span[2] or span[1])
    return range(int(span[1]), last + 1) if last < MAX_ATOMS else range(0)


def _elements(word: str) -> list[int]:
    """A formula comes before a symbol in the wrong case: CO is not cobalt."""
    formula = re.findall("[A-Z][a-z]?", word) if re.fullmatch(r"([A-Z][a-z]?\d*)+", word) else []
    for symbols in (formula, [word.capitalize()]):
        if symbols and all(atomic_numbers.get(symbol) for symbol in symbols):
            return [atomic_numbers[symbol] for symbol in symbols]
    return []


def _formula(word: str) -> tuple[int, ...]:
    numbers = []
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d{0,3})", word):
        numbers += [atomic_numbers.get(symbol, 0)] * int(count or 1)
    return tuple(sorted(numbers))


def as_selection(adsorbate: Selection | list[int] | None) -> Selection | None:
    """A list holds atomic numbers."""
    return Selection(tuple(adsorbate)) if isinstance(adsorbate, list) else adsorbate


def checked_selection(adsorbate: Any, trust_tags: bool = False) -> Selection | None:
    """From a user's two options, which exclude each other."""
    selection = adsorbate if isinstance(adsorbate, Selection) else parse_selection(adsorbate)
    if selection and trust_tags:
        raise UserError(
            "give either adsorbate or trust_tags (--adsorbate or --trust-tags), not both."
        )
    return selection
