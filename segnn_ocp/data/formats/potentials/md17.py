"""The `.npz` files of MD17, its revision and sGDML: frames of one molecule.

Their energies are seldom in eV.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ....errors import UserError, some
from ..hints import Hints, question

_KEYS = {
    "numbers": ("z", "nuclear_charges", "atomic_numbers", "numbers"),
    "positions": ("r", "coords", "positions"),
    "energy": ("e", "energies", "energy"),
    "forces": ("f", "forces", "force"),
    "cell": ("lattice", "cell"),
    "energy_unit": ("e_unit", "energy_unit"),
    "length_unit": ("r_unit", "length_unit"),
}


def keys_in(names: list[str]) -> dict[str, str]:
    return {
        ours: name for ours, theirs in _KEYS.items() for name in names if name.lower() in theirs
    }


def read_md17(path: Path, hints: Hints, labelled: bool) -> Iterator[Atoms]:
    with np.load(path, allow_pickle=False) as file:
        keys = keys_in(file.files)
        if not {"numbers", "positions"} <= keys.keys():
            raise UserError(
                f"{path} holds {some(file.files)}, but an .npz is read only with MD17's z, R, E "
                "and F."
            )
        arrays = {ours: file[name] for ours, name in keys.items()}
    stated: dict[str, str] = {
        name: str(arrays[name].astype(str).item())
        for name in ("energy_unit", "length_unit")
        if name in arrays
    }
    units: dict[str, str | None] = {
        "energy_unit": hints.energy_unit,
        "length_unit": hints.length_unit or "Å",
    }
    units.update(stated)
    if labelled and units["energy_unit"] is None:
        raise question(
            path, "states no unit, and MD17's own files are in kcal/mol", "energy_unit", "kcal/mol"
        )
    if units["energy_unit"]:
        units["forces_unit"] = f"{units['energy_unit']}/{units['length_unit']}"
    positions = arrays["positions"].reshape(-1, arrays["numbers"].shape[-1], 3)
    numbers = np.broadcast_to(arrays["numbers"], positions.shape[:2])
    cells = np.broadcast_to(arrays.get("cell", np.zeros((3, 3))), (len(positions), 3, 3))
    for frame, of_frame in enumerate(positions):
        # sGDML's lattice has a vector in each column.
        cell = cells[frame].T if keys.get("cell") == "lattice" else cells[frame]
        atoms = Atoms(numbers[frame], of_frame, cell=cell, pbc="cell" in arrays, info=dict(units))
        if "energy" in arrays:
            atoms.info["energy"] = float(arrays["energy"].reshape(len(positions))[frame])
        if "forces" in arrays:
            atoms.arrays["forces"] = arrays["forces"].reshape(positions.shape)[frame]
        yield atoms
