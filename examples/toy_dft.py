"""Stand-ins for DFT output, made with ASE's toy potential EMT: python
examples/toy_dft.py [SLABS].
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS


def alloy(rng: np.random.Generator) -> Atoms:
    slab = fcc111("Pt", (2, 2, 3), a=3.85, vacuum=8.0, periodic=True)
    slab.symbols = rng.choice(["Cu", "Pd", "Pt", "Au"], len(slab))
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
    slab.set_tags(0)
    return slab


def relax(atoms: Atoms, job: str | None = None) -> None:
    atoms.calc = EMT()
    atoms.info = {}
    trajectory = job and Path("dft", f"{job}.traj")
    if trajectory:
        trajectory.parent.mkdir(parents=True, exist_ok=True)
    with BFGS(atoms, logfile=None, trajectory=trajectory and str(trajectory)) as optimizer:
        optimizer.run(fmax=0.05, steps=40)


def main(slabs: int) -> None:
    rng = np.random.default_rng(0)
    relax(Atoms("O2", [(0, 0, 0), (0, 0, 1.2)]), "gas/O2")
    for number in range(slabs):
        slab = alloy(rng)
        sites = slab.info
        relax(slab, f"slab{number}/bare")
        for site, height in (("fcc", 1.3), ("hcp", 1.3), ("bridge", 1.5), ("ontop", 1.9)):
            system = slab.copy()
            system.info = sites
            add_adsorbate(system, "O", height, site)
            relax(system, f"slab{number}/{site}")
    relax(new := alloy(rng))
    new.write("new_slab.vasp")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
