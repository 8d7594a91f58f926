"""Whether the grade rises with the true error, when silicon's melts or surfaces are not learned.

Data: the training and the test cells of Zuo et al. 2020, from materialsvirtuallab/mlearn on GitHub.
"""

import argparse
import tempfile
from itertools import pairwise

import ase.io
import numpy as np
from ase import Atoms
from scipy.stats import spearmanr

import segnn_ocp

LIMITS = [0, 0.5, 1, 2, 4, np.inf]


def kind_of(cell: Atoms) -> str:
    if len(cell) not in (63, 64):
        return "surfaces"
    return "melts" if cell.get_potential_energy() / len(cell) > -4.95 else "crystals"


def study(left_out: str, train: list[Atoms], test: list[Atoms]) -> None:
    """It is judged on the test cells, and on all cells of the kind that it has not seen."""
    seen = [cell for cell in train if kind_of(cell) != left_out]
    cells = test + [cell for cell in train if kind_of(cell) == left_out]
    with tempfile.TemporaryDirectory() as folder:
        model = segnn_ocp.train("configs/s2ef/small.yml", train=seen, run_dir=folder).checkpoint
        found = segnn_ocp.predict(model, cells)
    true = np.vstack([cell.get_forces() for cell in cells])
    squares = ((np.vstack(found["forces"]) - true) ** 2).mean(1)
    grades = np.concatenate(found["extrapolation_grades"])
    print(f"Without {left_out}: Spearman's correlation is {spearmanr(grades, squares)[0]:.2f}.")
    for low, high in pairwise(LIMITS):
        if (atoms := (low <= grades) & (grades < high)).any():
            rmse = 1e3 * np.sqrt(squares[atoms].mean())
            print(f"  grade {low} to {high}: {atoms.sum()} atoms, force RMSE {rmse:.0f} meV/Å")
    kinds = np.array([kind_of(cell) for cell in cells])
    for kind in np.unique(kinds):
        flagged = (np.array(found["flags"])[kinds == kind] != "").sum()
        print(f"  {kind}: {flagged} of {(kinds == kind).sum()} cells are flagged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2, metavar="FILE")
    train, test = (ase.io.read(name, ":") for name in parser.parse_args().files)
    for left_out in ("melts", "surfaces"):
        study(left_out, train, test)


if __name__ == "__main__":
    main()
