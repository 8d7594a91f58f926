"""Dynamics through ASE, with this checkout and with an earlier commit. The sides take turns.

Give a checkpoint and a structure for each case, such as a model of acetylacetone (Batatia et al.
2022) with one of its frames. `Si` stands for 1,000 atoms of diamond silicon.

Data: acetylacetone from davkovacs/BOTNet-datasets on GitHub; the silicon is built here.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from .measure import KEEP_MEMORY
from .release import ROOT, unpack

# It runs in each side's own tree, and answers a count of steps with the seconds for one.
SIDE = """
import sys, time, ase.io, numpy as np
from ase import units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from segnn_ocp import SEGNNCalculator

checkpoint, start, *torch_only = sys.argv[1:]
atoms = bulk("Si", cubic=True, a=5.47).repeat(5) if start == "Si" else ase.io.read(start, 0)
spread = np.sqrt(atoms.get_masses() * units.kB * 600)[:, None]
atoms.set_momenta(np.random.default_rng(0).normal(size=(len(atoms), 3)) * spread)
atoms.calc = SEGNNCalculator(checkpoint, "cpu", **({"native": False} if torch_only else {}))
dynamics = VelocityVerlet(atoms, (1 if start == "Si" else 0.5) * units.fs)
for line in sys.stdin:
    steps = int(line) // len(atoms) + 1
    started = time.perf_counter()
    dynamics.run(steps)
    print((time.perf_counter() - started) / steps, atoms.get_potential_energy(), flush=True)
"""
ATOM_STEPS = 3_000  # in one turn


def as_version_3(checkpoint: str, path: Path) -> None:
    """The same weights, without what was added since."""
    stored = torch.load(checkpoint, weights_only=True)
    stored["format_version"] = 3
    del stored["segnn_ocp"]["extrapolation"]
    for key in (
        "sites",
        "committee",
        "far_channels",
        "dot_products",
        "refinements",
        "shared_head",
        "unit_in_columns",
    ):
        del stored["config"]["model"][key]
    torch.save(stored, path)


def turn(side: Any) -> list[float]:
    print(ATOM_STEPS, file=side.stdin, flush=True)
    return [float(word) for word in side.stdout.readline().split()]


def compare(checkpoint: str, start: str, earlier: Path, a: argparse.Namespace) -> None:
    as_version_3(checkpoint, earlier / "model.pt")
    cases = {
        a.commit: (earlier, [str(earlier / "model.pt"), start]),
        "torch": (ROOT, [checkpoint, start, "torch"]),
        "native": (ROOT, [checkpoint, start]),
    }
    with ExitStack() as stack:
        sides = {}
        for name, (tree, words) in cases.items():
            settings = {**KEEP_MEMORY, "PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
            command = [sys.executable, "-c", SIDE, *words]
            side = subprocess.Popen(
                command, cwd=tree, env=os.environ | settings, stdin=-1, stdout=-1, text=True
            )
            sides[name] = stack.enter_context(side)
        print(start, "energies after the warm-up:", *(turn(side)[1] for side in sides.values()))
        rounds = []
        deadline = time.monotonic() + a.seconds
        while time.monotonic() < deadline:
            rounds.append([turn(side)[0] for side in sides.values()])
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, seconds in zip(sides, times, strict=True):
        print(f"  {name:<10}{1e3 * seconds:8.3f} ms a step, {times[0] / seconds:.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", metavar="CHECKPOINT STRUCTURE")
    parser.add_argument("--commit", default="90645a6")
    parser.add_argument("--seconds", type=float, default=20)
    a = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        unpack(a.commit, folder)
        for checkpoint, start in zip(a.cases[::2], a.cases[1::2], strict=True):
            start = start if start == "Si" else os.path.abspath(start)
            compare(os.path.abspath(checkpoint), start, Path(folder), a)


if __name__ == "__main__":
    main()
