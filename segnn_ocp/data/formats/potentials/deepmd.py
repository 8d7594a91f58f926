"""A system folder of DeePMD-kit, in eV and Å, as `set.*/*.npy` or as `*.raw`.

Its `type.raw` stands for it.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ....storage.text import read_text
from ..hints import Hints, numbers_of_types

_ARRAYS = ("coord", "box", "energy", "force", "virial", "real_atom_types")


def read_deepmd(path: Path, hints: Hints) -> Iterator[Atoms]:
    folder = path.parent
    types = np.array(read_text(path).split(), dtype=float).astype(int)
    type_map = folder / "type_map.raw"
    species = list(hints.species) or (read_text(type_map).split() if type_map.exists() else [])
    is_periodic = not (folder / "nopbc").exists()
    for part in sorted(folder.glob("set.*")) or [folder]:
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
                atoms.pbc = True
            if "force" in rows:
                atoms.arrays["forces"] = rows["force"][frame].reshape(-1, 3)[real]
            atoms.info = {
                name: rows[name][frame].squeeze() for name in ("energy", "virial") if name in rows
            }
            yield atoms


def _arrays_in(folder: Path) -> dict[str, np.ndarray]:
    arrays = {}
    for name in _ARRAYS:
        if (folder / f"{name}.npy").exists():
            arrays[name] = np.load(folder / f"{name}.npy", allow_pickle=False).astype(float)
        elif (folder / f"{name}.raw").exists():
            arrays[name] = np.array(read_text(folder / f"{name}.raw").split(), dtype=float)
    return arrays
