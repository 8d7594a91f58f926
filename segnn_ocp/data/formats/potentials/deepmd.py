"""A system folder of DeePMD-kit, in eV and Å, as `set.*/*.npy` or as `*.raw`.

Its `type.raw` stands for it.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ....storage.text import read_text
from ..hints import Hints, numbers_of_types

log = logging.getLogger(__name__)
_ARRAYS = ("coord", "box", "energy", "force", "virial", "atom_pref", "real_atom_types")


def read_deepmd(path: Path, hints: Hints) -> Iterator[Atoms]:
    folder = path.parent
    types = np.array(read_text(path).split(), dtype=float).astype(int)
    species = _species(folder / "type_map.raw", list(hints.species))
    is_periodic = not (folder / "nopbc").exists()
    for part in sorted(filter(Path.is_dir, folder.glob("set.*"))) or [folder]:
        arrays = _arrays_in(part)
        frames = arrays["coord"].size // (3 * len(types))
        rows = {name: values.reshape(frames, -1) for name, values in arrays.items()}
        for frame in range(frames):
            own_types = (
                rows["real_atom_types"][frame].astype(int) if "real_atom_types" in rows else types
            )
            real = own_types >= 0  # a mixed set fills its frames up with virtual atoms
            atoms = Atoms(
                numbers_of_types(path, own_types[real], species),
                rows["coord"][frame].reshape(-1, 3)[real],
            )
            if is_periodic:
                atoms.cell = rows["box"][frame].reshape(3, 3)
                atoms.pbc = atoms.cell.any()  # a molecule's box may be all zeros
            if "force" in rows:
                atoms.arrays["forces"] = rows["force"][frame].reshape(-1, 3)[real]
                if "atom_pref" in rows:  # a weight of 0 marks a force that is no label
                    atoms.arrays["forces"][rows["atom_pref"][frame][real] == 0] = np.nan
            atoms.info = {
                name: rows[name][frame].squeeze() for name in ("energy", "virial") if name in rows
            }
            yield atoms


def _species(type_map: Path, given: list[str]) -> list[str]:
    """Each folder's own map decides. Its names need not be elements, and then the user's do."""
    own = read_text(type_map).split() if type_map.exists() else []
    if not own or not all(atomic_numbers.get(name.capitalize()) for name in own):
        return given
    if any(ours.lower() != theirs.lower() for ours, theirs in zip(own, given, strict=False)):
        log.warning(
            "%s says %s, so the folder's own map is taken and not the species %s.",
            *(type_map, ",".join(own), ",".join(given)),
        )
    return own


def _arrays_in(folder: Path) -> dict[str, np.ndarray]:
    arrays = {}
    for name in _ARRAYS:
        if (folder / f"{name}.npy").exists():
            arrays[name] = np.load(folder / f"{name}.npy", allow_pickle=False).astype(float)
        elif (folder / f"{name}.raw").exists():
            arrays[name] = np.array(read_text(folder / f"{name}.raw").split(), dtype=float)
    return arrays
