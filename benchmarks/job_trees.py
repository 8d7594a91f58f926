"""`convert --adsorption-energies` on trees of 100 and 1,000 jobs on arrangements of one alloy.

Data: jobs that are made up here. Each arrangement has a bare slab and two with oxygen, with noise.
"""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import fcc111, molecule
from ase.calculators.singlepoint import SinglePointCalculator

from segnn_ocp import cli


def write_job(path: Path, start: Atoms, energy: float, rng: np.random.Generator) -> None:
    end = start.copy()
    end.rattle(0.05, rng=rng)
    start.calc = SinglePointCalculator(start, energy=energy + 0.5)
    end.calc = SinglePointCalculator(end, energy=energy)
    path.mkdir(parents=True)
    ase.io.write(path / "relax.traj", [start, end])


def write_tree(root: Path, slabs: int, turned: bool = False) -> dict[str, float]:
    """Returns the right labels."""
    rng = np.random.default_rng(0)
    write_job(root / "O2", molecule("O2", vacuum=6), -9.0, rng)
    labels = {}
    for number in range(slabs):
        slab = fcc111("Pt", (3, 3, 4), a=3.8, vacuum=8, periodic=True)
        slab.info = {}
        slab.symbols = rng.permutation(["Pt", "Ni"] * 18)
        energy = -100 - 0.1 * number
        write_job(root / f"{number}/bare", slab.copy(), energy, rng)
        for site in (1, 2):
            adslab = slab + Atoms("O", [slab.positions[-site] + (0, 0, 1.8)])
            if turned:
                adslab.rotate(rng.uniform(0, 360), "z", rotate_cell=True)
            name = f"{number}/O{site}"
            labels[name] = rng.uniform(-2, 0)
            write_job(root / name, adslab, energy - 4.5 + labels[name], rng)
    return labels


def seconds_for(slabs: int, turned: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        labels = write_tree(Path(folder, "jobs"), slabs, turned)
        out = f"{folder}/labels.extxyz"
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            cli.main(["convert", f"{folder}/jobs", "--adsorption-energies", f"--out={out}"])
        seconds = time.perf_counter() - start
        found = {atoms.info["sid"]: atoms.info["y_relaxed"] for atoms in ase.io.iread(out)}
    if max(abs(found[name] - label) for name, label in labels.items()) > 1e-6:
        raise SystemExit("a label is wrong")
    return seconds


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    seconds_for(2, False)  # so that no time includes the imports
    for turned in (False, True):
        small, large = (seconds_for(slabs, turned) for slabs in (33, 333))
        print(
            f"{'turned' if turned else 'as built'}: 100 jobs {small:.1f} s, 1,000 jobs "
            f"{large:.1f} s, {large / small:.1f} times as long"
        )


if __name__ == "__main__":
    main()
