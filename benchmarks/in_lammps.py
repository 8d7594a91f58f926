"""`pair_style segnn` on diamond silicon: beside SNAP and NEP, on two ranks, in NVE, and at a
million atoms.

SNAP is that of Zuo et al. 2020, which comes with LAMMPS. NEP needs `pip install calorine`, and a
model such as GPUMD's Si_2022_NEP4_5body.txt.

Data: none, since the crystals are built here.
"""

import argparse
import os
import re
import resource
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ase.io
import lammps
import numpy as np
from ase import Atoms

from segnn_ocp import SEGNNCalculator

from .measure import KEEP_MEMORY

_SNAP = Path(lammps.__file__).parent / "share/lammps/potentials/Si_Zuo_JPCA2020"
SNAP = f"pair_style snap\npair_coeff * * {_SNAP}.snapcoeff {_SNAP}.snapparam Si"
CRYSTAL = """
units metal
lattice diamond 5.47
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 28.0855
velocity all create {kelvin} 1 loop geom
neighbor 1.0 bin
fix move all nve
timestep 0.001
"""
DUMP = "write_dump all custom {} id element x y z fx fy fz modify element Si format float %.12g"


def run(pair: str, cells: int, lines: str, ranks: int = 1, kelvin: float = 1_200) -> str:
    Path("in.lammps").write_text(f"{CRYSTAL.format(cells=cells, kelvin=kelvin)}{pair}\n{lines}\n")
    command = ["mpiexec", "-n", str(ranks), "lmp", "-in", "in.lammps", "-log", "none"]
    environment = os.environ | KEEP_MEMORY | {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, env=environment, text=True)


def microseconds(pair: str, cells: int, steps: int, ranks: int = 1) -> float:
    """For an atom and a step, once the crystal has warmed up."""
    output = run(pair, cells, f"run {steps}\nrun {steps}", ranks)
    return 1e6 * float(re.findall(r"Loop time of (\S+)", output)[-1]) / (steps * 8 * cells**3)


def taking_turns(sides: dict[str, Callable[[], float]], rounds: int = 5) -> None:
    times = zip(*([side() for side in sides.values()] for _ in range(rounds)), strict=True)
    medians = list(map(statistics.median, times))
    for name, median in zip(sides, medians, strict=True):
        print(f"{name:<10}{median:8.2f} µs per atom and step, {median / medians[0]:.2f}x")


def warm_crystal(pair: str, ranks: int = 1) -> Atoms:
    run(pair, 5, f"run 100\n{DUMP.format('warm.dump')}", ranks)
    return ase.io.read("warm.dump", format="lammps-dump-text")


def peers(pair: str, a: argparse.Namespace) -> None:
    from calorine.calculators import CPUNEP

    atoms = warm_crystal(pair)
    atoms.calc = CPUNEP(str(a.nep))
    atoms.get_forces()

    def nep() -> float:
        """Its C++ alone, with its neighbour search but without ASE."""
        started = time.perf_counter()
        for _ in range(10):
            atoms.calc.nepy.get_potential_forces_and_virials()
        return 1e6 * (time.perf_counter() - started) / (10 * len(atoms))

    ours = partial(microseconds, pair, 5, 200)
    taking_turns({"segnn": ours, "SNAP": partial(microseconds, SNAP, 5, 20), "NEP": nep})


def ranks(pair: str, a: argparse.Namespace) -> None:
    two = warm_crystal(pair, ranks=2)
    run(pair, 5, f"read_dump warm.dump 100 x y z\nrun 0\n{DUMP.format('again.dump')}")
    one = ase.io.read("again.dump", format="lammps-dump-text")
    by_torch = SEGNNCalculator(a.checkpoint, "cpu", dtype="float64", native=False).get_forces(two)
    by_ase = SEGNNCalculator(a.checkpoint, "cpu").get_forces(two)
    others = {"one rank": one.get_forces(), "ASE": by_ase, "torch in float64": by_torch}
    for name, forces in others.items():
        print(f"Two ranks against {name}: {np.abs(two.get_forces() - forces).max():.1e} eV/Å")
    taking_turns({f"{n} rank(s)": partial(microseconds, pair, 10, 50, n) for n in (2, 1)})


def conservation(pair: str, _: argparse.Namespace) -> None:
    melt = "fix heat all langevin 2500 2500 0.1 1\nrun 3000\nunfix heat\nrun 500\n"
    record = 'fix record all print 20 "$(etotal) $(temp)" file totals.txt screen no\nrun 10000'
    for name, start in (("crystal", ""), ("melt", melt)):
        run(pair, 3, start + record, ranks=2)
        totals, kelvin = np.loadtxt("totals.txt").T
        totals *= 1e3 / 216
        drift = np.polyfit(np.linspace(0, 1, len(totals)), totals, 1)[0]
        print(
            f"10 ps of NVE at 1 fs, {name} at {kelvin.mean():.0f} K: drift {drift:+.4f} meV per "
            f"atom, range {np.ptp(totals):.3f}"
        )


def million(pair: str, _: argparse.Namespace) -> None:
    cost = microseconds(pair, 50, 2)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(f"1,000,000 atoms: {cost:.1f} µs per atom and step, {peak / 1e9:.2f} GB")


def main() -> None:
    tasks = {task.__name__: task for task in (peers, ranks, conservation, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=lambda name: Path(name).absolute())
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--nep", type=lambda name: Path(name).absolute(), help="for peers")
    a = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        export = ["segnn-ocp", "export", str(a.checkpoint), "--lammps", "--out", "silicon.segnn"]
        pair = subprocess.check_output(export, text=True).removeprefix("units metal")
        for name in a.tasks:
            tasks[name](pair, a)


if __name__ == "__main__":
    main()
