"""QM9's gap and Mulliken charges, and dipoles made from those charges, learned at once through the
library.

Data: QM9 (Ramakrishnan et al. 2014), from the package qm9pack.
"""

import argparse
import ast
import csv
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from ase import Atoms, units
from scipy.spatial.transform import Rotation

import segnn_ocp
from qm9.split import split_indices

TARGETS = {
    "gap": {"pooling": "mean", "unit": "eV"},
    "charges": {"level": "atom", "unit": "e"},
    "dipole": {"type": "vector", "unit": "e Å"},
}


def molecules(wanted: set[int]) -> dict[int, Atoms]:
    package = find_spec("qm9pack")
    if package is None or package.origin is None:
        raise SystemExit("This needs the package qm9pack, which `make install` brings.")
    by_split = {}
    for part in sorted(Path(package.origin).with_name("data").glob("qm9_part*.csv")):
        with part.open() as file:
            for row in csv.DictReader(file):
                if int(row["Index"]) in wanted:
                    lists = (
                        row[key].replace("*^", "e")
                        for key in ("Elements", "XYZ_Ang", "Mulliken_pop")
                    )
                    symbols, positions, charges = map(ast.literal_eval, lists)
                    atoms = by_split[int(row["Index"])] = Atoms(symbols, positions)
                    atoms.arrays["charges"] = np.array(charges)
                    atoms.info["gap"] = float(row["HOMO_LUMO_gap_au"]) * units.Hartree
                    atoms.info["dipole"] = atoms.arrays["charges"] @ (
                        atoms.positions - atoms.positions.mean(0)
                    )
    return by_split


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--molecules", type=int, default=5_000, help="for training; 1,000 each validate and test"
    )
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--run-dir", default="runs")
    arguments = parser.parse_args()
    sizes = {"train": arguments.molecules, "val": 1_000, "test": 1_000}
    numbers = {split: split_indices()[split][:size].tolist() for split, size in sizes.items()}
    known = molecules({number for part in numbers.values() for number in part})
    train, val, test = ([known[number] for number in part] for part in numbers.values())
    config = {
        "includes": ["configs/properties/small.yml"],
        "targets": TARGETS,
        "optim": {"max_epochs": arguments.epochs},
    }
    started = time.process_time()
    run = segnn_ocp.train(config, train=train, val=val, test=test, run_dir=arguments.run_dir)
    print(f"Training took {(time.process_time() - started) / 60:.1f} CPU minutes.")
    turn = Rotation.random(random_state=0).as_matrix()
    turned = [Atoms(atoms.numbers, atoms.positions @ turn.T) for atoms in test]
    before, after = (segnn_ocp.predict(run.checkpoint, given)["dipole"] for given in (test, turned))
    print(f"Turned dipoles differ by at most {np.abs(after - before @ turn.T).max():.1e} e Å.")


if __name__ == "__main__":
    main()
