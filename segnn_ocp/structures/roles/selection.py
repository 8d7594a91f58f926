"""The ways in which a user names the adsorbate."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ...errors import UserError
from ..structure import MAX_ATOMS, Structure
from .matching import lacking_in


@dataclass(frozen=True)
class Selection:
    """One of: atomic numbers, atom indices from 0, a count of last atoms, or whatever a bare slab
    lacks.
    """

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
        if max(self.indices, default=self.last - 1) >= count:
            named = (
                f"its last {self.last} atoms"
                if self.last
                else f"atom {max(self.indices)}, counted from 0,"
            )
            raise structure.error(f"it has {count} atoms, so {named} cannot be the adsorbate.")
        mask = np.zeros(count, dtype=bool)
        mask[list(self.indices) or slice(count - self.last, None)] = True
        return mask


def parse_selection(given: str | int | Iterable[str | int] | None) -> Selection | None:
    """`H,C,O` or `CO` for elements, `36,37` or `36-40` for indices, and `last:2`.

    Lists may stand for the commas.
    """
    if given is None:
        return None
    text = (
        ",".join(map(str, given))
        if isinstance(given, Iterable) and not isinstance(given, str)
        else str(given)
    )
    words = text.replace(",", " ").split()
    if last := re.fullmatch(r"\s*last[:= ]*([1-9]\d*)\s*", text, re.IGNORECASE):
        return Selection(last=int(last[1]))
    spans = [
        [int(end) for end in word.split("-")] for word in words if re.fullmatch(r"\d+(-\d+)?", word)
    ]
    if (
        words
        and len(spans) == len(words)
        and all(span[0] <= span[-1] < MAX_ATOMS for span in spans)
    ):
        return Selection(
            indices=tuple(index for span in spans for index in range(span[0], span[-1] + 1))
        )
    elements = [_elements(word) for word in words]
    if words and all(elements):
        formula = _formula(words[0]) if len(words) == 1 else ()
        return Selection(
            elements=tuple(z for of_word in elements for z in of_word), formula=formula
        )
    raise UserError(
        "--adsorbate takes element symbols (H,C,O), atom indices from 0 (36,37 or 36-40) or "
        f"last:N, not {text!r}."
    )


def _elements(word: str) -> list[int]:
    """A formula comes before a symbol in the wrong case: CO is not cobalt."""
    formula = re.findall("[A-Z][a-z]?", word) if re.fullmatch(r"([A-Z][a-z]?\d*)+", word) else []
    for symbols in (formula, [word.capitalize()]):
        if symbols and all(atomic_numbers.get(symbol) for symbol in symbols):
            return [atomic_numbers[symbol] for symbol in symbols]
    return []


def _formula(word: str) -> tuple[int, ...]:
    parts = re.findall(r"([A-Z][a-z]?)(\d{0,3})", word)
    return tuple(
        sorted(
            atomic_numbers.get(symbol, 0) for symbol, count in parts for _ in range(int(count or 1))
        )
    )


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
