"""Writes copper.extxyz: frames of solid and molten copper, with energies, forces and stress.

They come from ASE's toy potential EMT, and only stand in for DFT.
"""

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.langevin import Langevin

rng = np.random.default_rng(0)
frames = []
for kelvin in np.linspace(300, 3300, 11):
    atoms = bulk("Cu", cubic=True, a=3.56 + kelvin / 7_000).repeat(2)
    atoms.calc = EMT()
    dynamics = Langevin(
        atoms, 5 * units.fs, temperature_K=kelvin, friction=0.05 / units.fs, rng=rng, fixcm=False
    )
    for _ in range(8):
        dynamics.run(20)
        frame = atoms.copy()
        strain = np.eye(3) * rng.uniform(0.98, 1.02) + rng.normal(0, 0.01, (3, 3))
        frame.set_cell(frame.cell @ strain, scale_atoms=True)
        frame.calc = EMT()
        frame.get_stress()
        results = {name: frame.calc.results[name] for name in ("energy", "forces", "stress")}
        frame.calc = SinglePointCalculator(frame, **results)
        frames.append(frame)
ase.io.write("copper.extxyz", frames)
