"""`screen` against DFT: on the bare slabs of a labelled file, does it find the sites, and pick the
best?

Data: H and NO on AgAuCuPdPt(111), from catalyticmaterials/CN_coupling_on_HEA on GitHub.
"""

import argparse
import time
from collections import defaultdict
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from ase import Atoms

from segnn_ocp.catalysis import molecule_named, rank_sites
from segnn_ocp.data.labels import Labeller
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.structure import ADSORBATE, Structure


def bare(system: Structure) -> Structure:
    kept = system.tags != ADSORBATE
    return Structure.from_atoms(
        Atoms(system.numbers[kept], system.positions[kept], cell=system.cell, pbc=system.pbc)
    )


def regret(predictor: Predictor, formula: str, systems: list[Structure]) -> tuple[int, float]:
    """How many DFT starting sites it finds, and how far DFT puts its first choice among them above
    the best.
    """
    (ranking,) = rank_sites(predictor, [slab := bare(systems[0])], [molecule_named(formula)])
    centres, energies = map(
        np.array,
        zip(*((s.centre, c.energy) for c in ranking.candidates for s in c.sites), strict=True),
    )
    normal = ranking.surface.normal
    regrets = []
    for system in systems:
        adsorbate = system.positions[system.tags == ADSORBATE]
        offsets = centres - adsorbate[(adsorbate @ normal).argmin()]
        sideways = np.linalg.norm(
            wrap_offsets(slab, offsets - np.outer(offsets @ normal, normal)), axis=1
        )
        if sideways.min() < 0.4 and system.label is not None:
            regrets.append((energies[sideways.argmin()], system.label))
    return len(regrets), min(regrets)[1] - min(label for _, label in regrets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("file", type=Path, help="tagged and labelled systems, with the key `slab`")
    parser.add_argument("--timed-slabs", type=int, default=100)
    a = parser.parse_args()
    predictor = Predictor([a.checkpoint])
    pairs = defaultdict(list)
    for s in Labeller().read(a.file):
        pairs[s.info["slab"], Atoms(s.numbers[s.tags == ADSORBATE]).get_chemical_formula()].append(
            s
        )
    counts, regrets = zip(
        *(regret(predictor, formula, systems) for (_, formula), systems in pairs.items()),
        strict=True,
    )
    print(f"{sum(counts)} of {sum(map(len, pairs.values()))} starting sites found within 0.4 Å")
    print(
        f"first choice within 0.05 eV of DFT's best for {sum(r <= 0.05 for r in regrets)} of "
        f"{len(pairs)} pairs"
    )
    screening = predicting = 0.0
    for slab in islice(cycle([bare(systems[0]) for systems in pairs.values()]), a.timed_slabs):
        started = time.process_time()
        (ranking,) = rank_sites(predictor, [slab], [molecule_named("NO")])
        screened = time.process_time()
        list(predictor.predict(candidate.structure for candidate in ranking.candidates))
        screening = screening + screened - started
        predicting = predicting + time.process_time() - screened
    if a.timed_slabs:
        print(
            f"{a.timed_slabs} slabs: {screening:.1f} s, {screening / predicting:.2f} times the "
            "bare prediction"
        )


if __name__ == "__main__":
    main()
