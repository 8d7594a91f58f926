"""The time that finding roles takes, beside that of a prediction: python -m benchmarks.roles CKPT
FILE.

Data: H and NO on AgAuCuPdPt(111), from catalyticmaterials/CN_coupling_on_HEA on GitHub.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from ase.build import add_adsorbate, bulk, fcc111, molecule, surface

from segnn_ocp.data.reader import read_structures
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.structures.roles import with_roles
from segnn_ocp.structures.structure import Structure


def seconds(action: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def row(predictor: Predictor, name: str, structures: list[Structure]) -> None:
    untagged = [replace(s, tags=0 * s.tags) for s in structures]
    roles = seconds(lambda: [with_roles(s, "geometry") for s in untagged]) / len(untagged)
    whole = seconds(lambda: list(predictor.predict(untagged))) / len(untagged)
    print(f"{name:<32}{roles * 1e3:>10.2f} ms of {whole * 1e3:>10.2f} ms: {roles / whole:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("files", type=Path, nargs="+")
    arguments = parser.parse_args()
    show = partial(row, Predictor([arguments.checkpoint]))
    for path in arguments.files:
        show(path.name, list(read_structures(path)))
    metal = fcc111("Pt", (4, 4, 3), vacuum=8.0)
    oxide = surface(bulk("MgO", "rocksalt", a=4.21, cubic=True), (1, 0, 0), 2, vacuum=8.0) * (
        2,
        1,
        1,
    )
    for name, slab in (("Pt", metal), ("MgO", oxide)):
        add_adsorbate(slab, molecule("CO"), 4.4, (0, 0))
        for repeats in (2, 6, 20 if slab is metal else 24):
            large = Structure.from_atoms(slab * (repeats, repeats, 1))
            show(f"CO on {name}, {len(large.numbers):,} atoms", [large])


if __name__ == "__main__":
    main()
