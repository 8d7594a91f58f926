"""The commands `activity` and `screen`: what is known, the error against DFT, and speed.

Data: the validation alloys of MamunHighT2019 (Catalysis-Hub), as recipes/metals/README.md describes
them; the other tasks build their surfaces.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from itertools import islice, permutations
from pathlib import Path

import ase.io
import numpy as np
from ase.build import fcc111
from ase.cluster import Octahedron

from recipes.metals.surfaces import read_energies, read_frames

Rows = dict[str, dict[str, str]]

_ORR = [f"{metal}(111)" for metal in ("Pt/Pt3Ni", "Pt", "Pd", "Ag", "Au", "Ir", "Rh", "Cu", "Ni")]
_HER = ["Pt(111)", "Ir(111)", "Rh(111)", "Pd(111)", "Au(111)", "Ag(111)", "W(110)", "Mo(110)"]
_LATE = ["Pt", "Pd", "Ir", "Rh", "Ni", "Cu", "Ag", "Au"]
_OTHERS = [
    *("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Zn", "Y"),
    *("Zr", "Nb", "Mo", "Ru", "Hf", "Ta", "W", "Re", "Os"),
]


def run(*words: object) -> tuple[Rows, float]:
    """The rows by their first cell, and the seconds from start to end."""
    command = [sys.executable, str(Path(__file__).parents[1] / "main.py"), *map(str, words)]
    started = time.perf_counter()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds = time.perf_counter() - started
    return {next(iter(row.values())): row for row in csv.DictReader(output.splitlines())}, seconds


def known(_: argparse.Namespace, folder: Path) -> None:
    """the tables of oxygen reduction and hydrogen evolution"""
    for title, words in {
        "orr": ["--reaction=orr", "--surface", *_ORR],
        "orr --no-anchor": ["--reaction=orr", "--no-anchor", "--surface", *_ORR],
        "her": ["--reaction=her", "--surface", *_HER],
    }.items():
        print(title)
        for row in run("activity", "metals", *words)[0].values():
            print(" ", *list(row.values())[:7], sep="  ")


def dft(arguments: argparse.Namespace, folder: Path) -> None:
    """the limiting potentials of the validation alloys, from the model and from DFT"""
    slabs = read_frames(arguments.data / "metals/slabs_val.extxyz.gz")
    ase.io.write(folder / "slabs.extxyz", slabs)
    rows = [row for row in read_energies(arguments.data) if row["split"] == "val"]
    with (folder / "dft.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    for reaction in ("her", "orr"):
        options = f"--reaction={reaction}", "--no-anchor", "--skip-bad"
        true, _ = run("activity", folder / "dft.csv", *options)
        predicted, _ = run("activity", "metals", folder / "slabs.extxyz", *options)
        pairs = [(predicted[name], row) for name, row in true.items() if name in predicted]
        potentials = np.array(
            [[float(row["limiting_potential_V"]) for row in pair] for pair in pairs]
        )
        errors = np.abs(potentials[:, 0] - potentials[:, 1])
        widths = np.array([float(row["uncertainty_V"]) for row, _ in pairs])
        same_step = np.mean([ours["limiting_step"] == its["limiting_step"] for ours, its in pairs])
        print(
            f"{reaction}: {len(pairs)} surfaces, MAE {errors.mean():.3f} V, the interval covers "
            f"{np.mean(errors <= widths):.0%}, the same limiting step in {same_step:.0%}"
        )


def speed(arguments: argparse.Namespace, folder: Path) -> None:
    """seconds of whole commands, which include the start of Python and torch"""
    pairs = [*permutations(_LATE, 2), *((a, b) for a in _LATE for b in _OTHERS)]
    kinds = (
        "{a}/{a}3{b}(111)",
        "{a}/{b}/{a}(111)",
        "{a}3{b}(111)",
        "{b}1@{a}(111)",
        "{a}/{a}3{b}(111)-2%",
    )
    names = islice((kind.format(a=a, b=b) for a, b in pairs for kind in kinds), 1_000)
    (folder / "names.txt").write_text("\n".join(names))
    generator = np.random.default_rng(0)
    structures = {f"random {n}x{n} slab": fcc111("Pt", (n, n, 4), 3.85, 8) for n in (4, 8, 16)}
    structures["particle"] = Octahedron("Pt", 12, 3, latticeconstant=3.85)
    _, start = run("screen", "metals", "--surface=Pt(111)", "--molecule=OH")
    print(f"screen, one small slab: {start:.1f} s")
    for title, atoms in structures.items():
        atoms.symbols[generator.random(len(atoms)) < 0.5] = "Ni"
        atoms.info.clear()
        atoms.write(folder / "slab.extxyz")
        _, seconds = run("screen", "metals", folder / "slab.extxyz", "--molecule=OH")
        print(f"screen, {title} of {len(atoms)} atoms: {seconds:.1f} s")
    rows, seconds = run("activity", "metals", "--reaction=orr", "--surface", folder / "names.txt")
    print(f"activity, {len(rows):,} named surfaces: {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function in (known, dft, speed):
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(function=function)
        if function is dft:
            command.add_argument("data", type=Path, help="as in recipes/metals/README.md")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments.function(arguments, Path(folder))


if __name__ == "__main__":
    main()
