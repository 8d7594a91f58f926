"""Fine-tuning the shipped model against training from nothing, on random subsets of a file of
adsorption energies.

Data: H and NO on AgAuCuPdPt(111), from catalyticmaterials/CN_coupling_on_HEA on GitHub.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np

import segnn_ocp

ROOT = Path(__file__).parents[1]
# From nothing, a small set gets more time than fine-tuning takes: it is repeated until this many
# samples were seen.
_LEAST_SAMPLES = 12_000
_USUAL_EPOCHS = 30
_VALIDATIONS = 6


def validation_energies(config: str, train: Path, val: Path, flags: list[str]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            str(ROOT / "main.py"),
            "--mode=train",
            f"--config-yml=configs/is2re/{config}.yml",
        ]
        command += [
            f"--dataset.train.src={train}",
            f"--dataset.val.src={val}",
            "--timestamp-id=run",
            *flags,
        ]
        done = subprocess.run([*command, f"--run-dir={folder}"], capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return segnn_ocp.predict(Path(folder, "checkpoints/run/best_checkpoint.pt"), val)["energy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("val", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 100])
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="each draws its own subset"
    )
    parser.add_argument(
        "--sides", nargs="+", choices=["metals", "nothing"], default=["metals", "nothing"]
    )
    arguments = parser.parse_args()
    frames = ase.io.read(arguments.train, ":")
    val = ase.io.read(arguments.val, ":")
    labels = np.array([atoms.info["y_relaxed"] for atoms in val])
    adsorbates = np.array([atoms[atoms.get_tags() == 2].get_chemical_formula() for atoms in val])
    with tempfile.TemporaryDirectory() as folder:
        subset = Path(folder, "subset.extxyz")
        for size in arguments.sizes:
            epochs = max(_USUAL_EPOCHS, _LEAST_SAMPLES // size)
            longer = [
                f"--optim.max_epochs={epochs}",
                f"--optim.eval_every_epochs={epochs // _VALIDATIONS}",
            ]
            sides = {"metals": ("finetune", ["--checkpoint=metals"]), "nothing": ("small", longer)}
            for side in arguments.sides:
                config, flags = sides[side]
                errors = []
                for seed in arguments.seeds:
                    rows = np.sort(np.random.default_rng(seed).permutation(len(frames))[:size])
                    ase.io.write(subset, [frames[row] for row in rows])
                    energies = validation_energies(
                        config, subset, arguments.val, [*flags, f"--seed={seed}"]
                    )
                    errors.append(np.abs(energies - labels))
                mean = np.mean(errors, 0)
                seeds = ", ".join(f"{error.mean():.3f}" for error in errors)
                parts = ", ".join(
                    f"{name} {mean[adsorbates == name].mean():.3f}"
                    for name in np.unique(adsorbates)
                )
                print(
                    f"{size} structures, from {side}: MAE {mean.mean():.3f} eV ({seeds}); {parts}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
