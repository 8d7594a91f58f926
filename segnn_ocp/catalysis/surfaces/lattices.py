"""Lattice constants of 37 metals and their ordered alloys, fitted to the shipped model's data."""

import json
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from ...storage.locations import shipped_file

FILE = "lattices.json"


@cache
def shipped_fit() -> dict[str, Any]:
    return json.loads(shipped_file(FILE).read_text(encoding="utf-8"))


def lattice_constants(counts: Mapping[str, int], fit: Mapping[str, Any]) -> tuple[float, float]:
    """a and c in Å, of the cell of four atoms of fcc, of L1₂ (A3B) or of L1₀ (AB).

    The volume is the mean of the metals' own. It and c/a are corrected by products of a few numbers
    for each metal.
    """
    total = sum(counts.values())
    names = sorted(counts, key=counts.__getitem__, reverse=True)
    volume = sum(count * fit["volumes"][name] for name, count in counts.items()) / total
    ratio = 1.0
    if len(names) == 2:
        first, second = (np.array(fit["metals"][name]) for name in names)
        is_layered = len(set(counts.values())) == 1
        volume *= np.exp(first @ fit["AB volume" if is_layered else "A3B volume"] @ second)
        ratio = np.exp(first @ fit["AB ratio"] @ second) if is_layered else 1.0
    a = (4 * volume / ratio) ** (1 / 3)
    return float(a), float(a * ratio)
