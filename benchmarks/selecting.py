"""`select` against random picks: train on a few structures, add some from the pool, train again.

The file is labelled. Without --test, each seed sets a fifth of it aside for the scores.

Data: silicon from materialsvirtuallab/mlearn, and O and OH on random alloys from
catalyticmaterials/AgPdPtRu_ORR, both on GitHub.
"""

import argparse
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

import segnn_ocp


def trained(frames: list[Atoms], val: list[Atoms], seed: int, a: argparse.Namespace) -> Path:
    """Every model gets about the same number of samples."""
    epochs = a.samples // len(frames)
    overrides = {"optim.max_epochs": epochs, "optim.eval_every_epochs": epochs}
    folder = tempfile.mkdtemp(dir=a.folder)
    run = segnn_ocp.train(
        a.config, train=frames, val=val, overrides=overrides, seed=seed, run_dir=folder
    )
    return run.checkpoint


def errors(model: Path, test: list[Atoms]) -> tuple[float, float]:
    """The MAE and the RMSE: of the forces in meV/Å, or else of the energies in meV."""
    found = segnn_ocp.predict(model, test)
    if "forces" in found:
        true = np.concatenate([atoms.get_forces(apply_constraint=False) for atoms in test])
        differences = np.concatenate(found["forces"]) - true
    else:
        differences = found["energy"] - [atoms.info["y_relaxed"] for atoms in test]
    return 1e3 * np.abs(differences).mean(), 1e3 * np.sqrt(np.mean(differences**2))


def one_seed(seed: int, a: argparse.Namespace) -> dict[str, tuple[float, float]]:
    frames = ase.io.read(a.file, ":")
    frames = [frames[row] for row in np.random.default_rng(seed).permutation(len(frames))]
    test = ase.io.read(a.test, ":") if a.test else [frames.pop() for _ in range(len(frames) // 5)]
    val = [frames.pop() for _ in range(a.val)]
    start = [frames.pop() for _ in range(a.start)]
    first = trained(start, val, seed, a)
    chosen = segnn_ocp.select(first, frames, count=a.count)
    picks = {"random": frames[: a.count], "select": [frames[x.info["index"]] for x in chosen]}
    models = {name: trained(start + added, val, seed, a) for name, added in picks.items()}
    return {name: errors(model, test) for name, model in {"start": first, **models}.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("config")
    add("file", type=Path)
    add("--test", type=Path)
    add("--start", type=int, default=10, help="random structures for the first model")
    add("--count", type=int, default=10, help="structures that are added")
    add("--val", type=int, default=2, help="structures to validate and calibrate on")
    add("--samples", type=int, default=1_500, help="that each training sees")
    add("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    a = parser.parse_args()
    seeds = []
    with tempfile.TemporaryDirectory() as a.folder:
        for seed in a.seeds:
            seeds.append(one_seed(seed, a))
            print(f"seed {seed}:", {k: np.round(v, 1).tolist() for k, v in seeds[-1].items()})
    for name in seeds[0]:
        mae, rmse = np.mean([scores[name] for scores in seeds], 0)
        print(f"{name}: MAE {mae:.1f}, RMSE {rmse:.1f}")
    gains = np.array([np.subtract(scores["random"], scores["select"]) for scores in seeds])
    standard_errors = gains.std(0, ddof=1) / np.sqrt(len(gains))
    for name, gain, error in zip(("MAE", "RMSE"), gains.T, standard_errors, strict=True):
        print(f"{name}: {gain.mean():.1f} ± {error:.1f} lower, ahead in {(gain > 0).sum()} seeds")


if __name__ == "__main__":
    main()
