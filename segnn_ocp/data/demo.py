"""The demo set: adsorbates relaxed on small alloy slabs with ASE's EMT, a toy potential.

It is not DFT.
"""

from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.data import atomic_numbers, reference_states
from ase.optimize import BFGS
from filelock import FileLock
from tqdm import tqdm

from ..structures.structure import Structure
from .formats.lmdb_file import write_lmdb

SIZES = {"emt_train.lmdb": 288, "emt_val.lmdb": 48, "emt_test.lmdb": 48}
METALS = ("Ni", "Cu", "Pd", "Ag", "Pt", "Au")
ADSORBATES = ("H", "C", "N", "O")
SITE_HEIGHTS = {"fcc": 1.3, "hcp": 1.3, "ontop": 1.9}  # Å


def is_demo_file(path: Path) -> bool:
    return path.parent.name == "demo" and path.name in SIZES


def ensure_demo_file(path: Path) -> None:
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            size = SIZES[path.name]
            structures = islice(emt_relaxations(seed=list(SIZES).index(path.name)), size)
            write_lmdb(
                path, tqdm(structures, f"Relaxing with EMT for {path.name}", size, mininterval=2)
            )


def emt_relaxations(seed: int) -> Iterator[Structure]:
    """Each label is the energy of the relaxed system less those of the relaxed slab and the free
    atom.
    """
    rng = np.random.default_rng(seed)
    ids = count(seed * 10_000)
    free_atoms = {symbol: _relax(Atoms(symbol))[0] for symbol in ADSORBATES}
    while True:
        slab = _slab(rng)
        slab_energy, slab.positions = _relax(slab)
        for symbol in ADSORBATES:
            system = slab.copy()
            site = str(rng.choice(list(SITE_HEIGHTS)))
            add_adsorbate(system, symbol, SITE_HEIGHTS[site], site, offset=rng.integers(2, size=2))
            system.set_tags([*slab.get_tags(), 2])
            energy, relaxed = _relax(system)
            label = energy - slab_energy - free_atoms[symbol]
            yield Structure.from_atoms(
                system, id=str(next(ids)), label=label, relaxed_positions=relaxed
            )


def _slab(rng: np.random.Generator) -> Atoms:
    symbols = rng.choice(rng.choice(METALS, 2), 12)
    lattice = np.mean([reference_states[atomic_numbers[symbol]]["a"] for symbol in symbols])
    slab = fcc111("Cu", (2, 2, 3), a=lattice, vacuum=8.0, periodic=True)
    slab.set_chemical_symbols(symbols.tolist())
    slab.set_tags(slab.get_tags() == 1)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() == 0))
    return slab


def _relax(atoms: Atoms) -> tuple[float, np.ndarray]:
    atoms = atoms.copy()
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(fmax=0.05, steps=50)
    return float(atoms.get_potential_energy()), atoms.positions
