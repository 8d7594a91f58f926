"""How well an IS2RE model knows its own errors, and what the size of the cell does to its energy
and its time.

Data: H and NO on AgAuCuPdPt(111), from catalyticmaterials/CN_coupling_on_HEA on GitHub, and GAME-
Net's organics (doi 10.1038/s43588-023-00437-y).
"""

import argparse
import time
from pathlib import Path

import numpy as np
from ase.build import add_adsorbate, fcc111, molecule

import segnn_ocp
from segnn_ocp.data.convert import group_of
from segnn_ocp.data.labels import Labeller
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.trust.scene import scene_of
from segnn_ocp.trust.uncertainty import Calibration, surroundings_of

HALVINGS = 50


def intervals(predictor: Predictor, source: Path) -> None:
    """The slabs are halved at random: one half sets the interval, and the other tests it."""
    (member,) = predictor.members
    predictions = list(predictor.predict(Labeller().read(source), features=True))
    calibration = Calibration.from_stored(member.training_data["calibration"])
    assert calibration is not None
    systems = [
        surroundings_of(member.model, p.structure, p.results["features"], scene_of(p.structure))
        for p in predictions
    ]
    errors = np.abs(
        [p.value for p in predictions] - np.array([p.structure.label for p in predictions])
    )
    slabs = np.array([group_of(p.structure, "slab") for p in predictions])
    rng = np.random.default_rng(0)
    names = np.unique(slabs)
    coverages = []
    unlike = []
    for _ in range(HALVINGS):
        half = np.isin(slabs, rng.permutation(names)[: len(names) // 2])
        calibration.set_coverage([systems[row] for row in np.flatnonzero(half)], errors[half])
        widths, flags = np.array(
            [calibration.judge(systems[row]) for row in np.flatnonzero(~half)]
        ).T
        coverages.append(np.mean(errors[~half] <= widths))
        unlike.append(flags.mean())
    low, high = np.quantile(coverages, [0.1, 0.9])
    print(f"{len(names)} slabs. Coverage of the other half: {np.mean(coverages):.1%}.")
    print(f"In 8 of 10 halvings it is {low:.1%} to {high:.1%}.")
    fifths = np.array_split(errors[np.argsort([p.results["uncertainty"] for p in predictions])], 5)
    print(
        f"MAE of the narrowest and the widest fifth: {fifths[0].mean():.3f} and "
        f"{fifths[-1].mean():.3f} eV."
    )
    flagged = np.mean([bool(p.results["flags"]) for p in predictions])
    print(
        f"Flagged: {flagged:.1%}. Unlike the training data, by the other half's limit: "
        f"{np.mean(unlike):.1%}."
    )


def cell_sizes(checkpoint: str) -> None:
    model = segnn_ocp.load_model(checkpoint, device="cpu")
    for size in (3, 4, 6, 10):
        energies = {}
        for site in ("hcp", "fcc"):
            atoms = fcc111("Pt", (size, size, 4), a=3.99, vacuum=10.0)
            no = molecule("NO")
            no.positions = [[0, 0, 0], [0, 0, 1.17]]
            add_adsorbate(atoms, no, 1.3, site)
            atoms.set_tags(0)
            energies[site] = segnn_ocp.predict(model, atoms)["energy"][0]
        started = time.process_time()
        segnn_ocp.predict(model, [atoms] * 200)
        milliseconds = (time.process_time() - started) * 5
        both = f"fcc {energies['fcc']:.3f} eV, hcp {energies['hcp']:.3f} eV"
        print(f"NO on {size}x{size} Pt(111): {both}, {milliseconds:.1f} ms.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("val", type=Path)
    parser.add_argument(
        "--cells", action="store_true", help="also put NO on platinum cells of four sizes"
    )
    arguments = parser.parse_args()
    intervals(Predictor(arguments.checkpoint, "cpu"), arguments.val)
    if arguments.cells:
        cell_sizes(arguments.checkpoint)


if __name__ == "__main__":
    main()
