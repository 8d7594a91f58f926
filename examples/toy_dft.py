"""Stand-ins for DFT output, made with ASE's toy potential EMT: python examples/toy_dft.py [SLABS]."""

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


def relax(atoms: Atoms, trajectory: str | None = None) -> float:
    atoms.calc = EMT()
    with BFGS(atoms, logfile=None, trajectory=trajectory) as optimizer:
        optimizer.run(fmax=0.05, steps=40)
    return atoms.get_potential_energy()


def main(slabs: int) -> None:
    rng, references = np.random.default_rng(0), ["name,energy (eV)"]
    oxygen = relax(Atoms("O2", [(0, 0, 0), (0, 0, 1.2)])) / 2
    Path("dft").mkdir(exist_ok=True)
    for number in range(slabs):
        bare = relax(slab := alloy(rng))
        for site, height in (("fcc", 1.3), ("hcp", 1.3), ("bridge", 1.5), ("ontop", 1.9)):
            add_adsorbate(system := slab.copy(), "O", height, site)
            system.info = {}
            relax(system, f"dft/slab{number}_{site}.traj")
            references.append(f"slab{number}_{site},{bare + oxygen}")
    Path("references.csv").write_text("\n".join(references) + "\n")
    relax(new := alloy(rng))
    new.repeat((2, 1, 1)).write("new_slab.vasp")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
