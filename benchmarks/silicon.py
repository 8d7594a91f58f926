"""A silicon potential's lattice constant and elastic constants, beside DFT's.

Data: the cells of Zuo et al. 2020, from materialsvirtuallab/mlearn on GitHub. DFT's a is that of
their ground state, and C11 and C12 are from the stresses of their cells at ±2% strain. Their
sheared cells are not relaxed, so C44 is the DFT value that benchmarks of the GAP of Bartók et al.
2018 quote.
"""

import argparse

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_strain

from segnn_ocp import SEGNNCalculator

DFT = {"a, Å": 5.469, "C11, GPa": 152.8, "C12, GPa": 56.6, "C44, GPa": 72.2}
STRAIN = 0.005


def stress_at(crystal: Atoms, strain: np.ndarray) -> np.ndarray:
    """In GPa, once the atoms have relaxed within the strained cell."""
    strained = crystal.copy()
    strained.set_cell(crystal.cell.array @ voigt_6_to_full_3x3_strain(strain), scale_atoms=True)
    strained.calc = crystal.calc
    BFGS(strained, logfile=None).run(fmax=1e-4)
    return strained.get_stress() / units.GPa


def constants(checkpoint: str) -> list[float]:
    crystal = bulk("Si", a=5.47, cubic=True)
    crystal.calc = SEGNNCalculator(checkpoint, "cpu")
    BFGS(FrechetCellFilter(crystal), logfile=None).run(fmax=1e-4)
    stretch, shear = (
        (stress_at(crystal, strain) - stress_at(crystal, -strain)) / (2 * STRAIN)
        for strain in STRAIN * np.eye(6)[[0, 3]]
    )
    return [crystal.cell.lengths().mean(), stretch[0], stretch[1], shear[3]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", help="such as one for each seed")
    found = np.array([constants(checkpoint) for checkpoint in parser.parse_args().checkpoints])
    for (name, dft), values in zip(DFT.items(), found.T, strict=True):
        each = ", ".join(f"{value:.4g}" for value in values)
        print(f"{name}: {values.mean():.4g} ({each}); DFT {dft}, {values.mean() / dft - 1:+.1%}")


if __name__ == "__main__":
    main()
