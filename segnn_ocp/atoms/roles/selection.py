"""The ways in which a user names the adsorbate."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from ...errors import UserError
from ..structure import MAX_ATOMS, Structure


@dataclass(frozen=True)
class Selection:
    """One of: atomic numbers, atom indices from 0, or a count of last atoms."""

    elements: tuple[int, ...] = ()
    indices: tuple[int, ...] = ()
    last: int = 0

    def mask(self, structure: Structure) -> np.ndarray:
        count = len(structure.numbers)
        if self.elements:
            return np.isin(structure.numbers, self.elements)
        if max(self.indices, default=self.last - 1) >= count:
            named = f"its last {self.last} atoms" if self.last else f"atom {max(self.indices)}, counted from 0,"
            raise structure.error(f"it has {count} atoms, so {named} cannot be the adsorbate.")
        mask = np.zeros(count, dtype=bool)
        mask[list(self.indices) or slice(count - self.last, None)] = True
        return mask


def parse_selection(given: str | int | Iterable[str | int] | None) -> Selection | None:
    """`H,C,O` or `CO` for elements, `36,37` or `36-40` for indices, and `last:2`. Lists may stand for the commas."""
    if given is None:
        return None
    text = ",".join(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else str(given)
    words = text.replace(",", " ").split()
    if last := re.fullmatch(r"\s*last[:= ]*([1-9]\d*)\s*", text, re.IGNORECASE):
        return Selection(last=int(last[1]))
    spans = [[int(end) for end in word.split("-")] for word in words if re.fullmatch(r"\d+(-\d+)?", word)]
    if words and len(spans) == len(words) and all(span[0] <= span[-1] < MAX_ATOMS for span in spans):
        return Selection(indices=tuple(index for span in spans for index in range(span[0], span[-1] + 1)))
    elements = [_elements(word) for word in words]
    if words and all(elements):
        return Selection(elements=tuple(z for of_word in elements for z in of_word))
    raise UserError(
        f"--adsorbate takes element symbols (H,C,O), atom indices from 0 (36,37 or 36-40) or last:N, not {text!r}."
    )


def _elements(word: str) -> list[int]:
    """A formula comes before a symbol in the wrong case: CO is not cobalt."""
    formula = re.findall("[A-Z][a-z]?", word) if re.fullmatch(r"([A-Z][a-z]?\d*)+", word) else []
    for symbols in (formula, [word.capitalize()]):
        if symbols and all(atomic_numbers.get(symbol) for symbol in symbols):
            return [atomic_numbers[symbol] for symbol in symbols]
    return []
