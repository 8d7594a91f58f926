"""Whether a potential conserves energy, and keeps a molecule or a melt whole.

Data: acetylacetone from davkovacs/BOTNet-datasets and silicon from materialsvirtuallab/mlearn, both
on GitHub.
"""

import argparse
import time

import ase.io
import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii
from ase.md.langevin import Langevin
from ase.md.verlet import VelocityVerlet

from segnn_ocp import SEGNNCalculator

LOOK_EVERY = 50  # steps


def heated(atoms: Atoms, kelvin: float, rng: np.random.Generator) -> Atoms:
    momenta = (
        rng.normal(size=(len(atoms), 3)) * np.sqrt(atoms.get_masses() * units.kB * kelvin)[:, None]
    )
    atoms.set_momenta(momenta - momenta.mean(0))
    return atoms


def conserve(atoms: Atoms, picoseconds: float) -> None:
    dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
    totals = []
    dynamics.attach(lambda: totals.append(1e3 * atoms.get_total_energy() / len(atoms)), 10)
    steps = round(2_000 * picoseconds)
    started = time.process_time()
    dynamics.run(steps)
    drift = np.polyfit(np.linspace(0, 1, len(totals)), totals, 1)[0]
    print(
        f"{picoseconds:g} ps of NVE at 0.5 fs: drift {drift:+.4f} meV per atom, range "
        f"{np.ptp(totals):.3f}."
    )
    print(
        f"{steps / (time.process_time() - started):.1f} steps per second for {len(atoms)} atoms.",
        flush=True,
    )


def stay_whole(
    atoms: Atoms, picoseconds: float, step: float, kelvin: float, rng: np.random.Generator
) -> None:
    dynamics = Langevin(
        atoms, step * units.fs, temperature_K=kelvin, friction=0.01 / units.fs, rng=rng, fixcm=False
    )
    radii = covalent_radii[atoms.numbers]
    start = atoms.positions.copy()
    nearest = []
    pieces = []
    temperatures = []

    def look() -> None:
        from scipy.sparse.csgraph import connected_components

        distances = atoms.get_all_distances(mic=True) + np.diag(np.full(len(atoms), np.inf))
        nearest.append(distances.min(1))
        pieces.append(connected_components(distances < 1.5 * (radii[:, None] + radii))[0])
        temperatures.append(atoms.get_temperature())

    dynamics.attach(look, LOOK_EVERY)
    dynamics.run(round(1_000 * picoseconds / step))
    moves = atoms.positions - start
    print(
        f"{picoseconds:g} ps at {kelvin:g} K (mean {np.mean(temperatures):.0f} K): at most "
        f"{max(pieces)} piece(s), nearest neighbours from {np.min(nearest):.2f} to "
        f"{np.max(nearest):.2f} Å, atoms moved {np.sqrt(moves.var(0).sum()):.1f} Å."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("checkpoint")
    add("start", help="a structure, as ASE names it: FILE or FILE@INDEX")
    add("--kelvin", type=float, default=600)
    add("--nve", type=float, default=10, help="picoseconds without a thermostat")
    add("--nvt", type=float, default=20, help="picoseconds with one")
    add("--step", type=float, default=0.5, help="of those, in fs")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    atoms = heated(ase.io.read(arguments.start), arguments.kelvin, rng)
    atoms.calc = SEGNNCalculator(arguments.checkpoint, "cpu")
    if arguments.nvt:
        stay_whole(atoms, arguments.nvt, arguments.step, arguments.kelvin, rng)
    if arguments.nve:
        conserve(atoms, arguments.nve)


if __name__ == "__main__":
    main()
