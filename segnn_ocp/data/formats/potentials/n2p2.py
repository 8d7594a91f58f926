"""The `input.data` of n2p2 and RuNNer. It may be in any units, and states none."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ....errors import UserError
from ....storage.text import open_text
from ..hints import Hints, question


def read_n2p2(path: Path, hints: Hints) -> Iterator[Atoms]:
    if hints.energy_unit is None:
        raise question(
            path,
            "states no units, and such files come in eV and Å as in hartree and bohr",
            "energy_unit",
            "eV",
        )
    length_unit = hints.length_unit or ("Å" if hints.energy_unit == "eV" else None)
    if length_unit is None:
        raise question(path, "states no unit of length", "length_unit", "bohr")
    units = {"length_unit": length_unit, "energy_unit": hints.energy_unit}
    units["forces_unit"] = f"{hints.energy_unit}/{length_unit}"
    rows: dict[str, list[list[str]]] = {}
    with open_text(path) as file:
        for keyword, *words in filter(None, (line.strip("\x1a").split() for line in file)):
            if keyword.lower() == "begin" and "begin" in rows:
                raise UserError(
                    f"{path} is damaged: a structure begins before the last one's `end`."
                )
            rows.setdefault(keyword.lower(), []).append(words)
            if keyword.lower() == "end":
                yield _frame(rows, units)
                rows = {}
    if "begin" in rows:
        raise UserError(f"{path} is truncated: its last structure has no `end`.")


def _frame(rows: dict[str, list[list[str]]], units: dict[str, str]) -> Atoms:
    """An atom's line holds its position, element, charge, energy and force."""
    if any("(" in word for word in rows["begin"][0]):
        raise ValueError("it declares its own columns, as RuNNer 2 can, which is not read")
    table = np.array(rows["atom"])
    cell = np.array(rows["lattice"], dtype=float) if "lattice" in rows else None
    symbols = [symbol.capitalize() for symbol in table[:, 3].tolist()]
    atoms = Atoms(symbols, table[:, :3].astype(float), cell=cell, pbc=cell is not None)
    atoms.arrays["forces"] = table[:, 6:9].astype(float)
    atoms.info = {
        **units,
        **{key: float(rows[key][0][0]) for key in ("energy", "charge") if key in rows},
    }
    return atoms
