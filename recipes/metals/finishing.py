"""From a finished run to the file that ships: what it has seen, its interval, and its card."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from segnn_ocp.catalysis.placing import with_molecule
from segnn_ocp.inference.predictor import Prediction, Predictor
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from segnn_ocp.trust.domain import describe_domain
from segnn_ocp.trust.scene import scene_of
from segnn_ocp.trust.uncertainty import Calibration, Surroundings, surroundings_of

from .surfaces import Group, LabelledSurface

CARD = {
    "references": (
        "metals gives BEEF-vdW energies at a quarter of a monolayer, relative to the bare "
        "surface and to H2, CH4, H2O, N2 and H2S gas: for OH, that of H2O + * -> OH* + 1/2 H2."
    ),
    "credit": (
        "Trained on MamunHighT2019 of Catalysis-Hub (Mamun, Winther, Boes and Bligaard 2019, "
        "Scientific Data 6, 76; CC BY 4.0), and on stepped surfaces from WWL-GPR (Andersen et "
        "al. 2019, Deimel et al. 2020; MIT)."
    ),
}
_GROUPS_PER_SURFACE = 2


def predicted(predictor: Predictor, surface: LabelledSurface, group: Group) -> list[Prediction]:
    candidates = (
        with_molecule(surface.slab, group.molecule, positions) for positions in group.positions
    )
    return list(predictor.predict(candidates, trust_tags=True, features=True))


def _surroundings(predictor: Predictor, prediction: Prediction) -> Surroundings:
    structure = prediction.structure
    return surroundings_of(
        predictor.members[0].model, structure, prediction.results["features"], scene_of(structure)
    )


def _some_groups(surfaces: list[LabelledSurface]) -> Iterator[tuple[LabelledSurface, Group]]:
    rng = np.random.default_rng(0)
    for surface in surfaces:
        for number in rng.permutation(len(surface.groups))[:_GROUPS_PER_SURFACE]:
            yield surface, surface.groups[number]


def finish(
    run: Path, training: list[LabelledSurface], validation: list[LabelledSurface], out: Path
) -> None:
    """Only the close-packed surfaces count as seen, so steps and CO stay flagged although they were
    learned.
    """
    checkpoint = read_checkpoint(run)
    checkpoint["segnn_ocp"]["domain"] = {}
    write_checkpoint(out, checkpoint)
    predictor = Predictor(out, "cpu")
    structures = []
    systems = []
    errors = []
    labels = []
    for surface, group in _some_groups(
        [surface for surface in training if surface.is_close_packed]
    ):
        predictions = predicted(predictor, surface, group)
        structures += [prediction.structure for prediction in predictions]
        systems += [_surroundings(predictor, prediction) for prediction in predictions]
        errors += [
            min(prediction.value for prediction in predictions) - group.energies.min()
        ] * len(predictions)
        labels += group.energies.tolist()
    calibration = Calibration.of_training(systems, np.array(errors), np.array(labels))
    _cover_lowest_energies(calibration, predictor, validation)
    known = {
        "domain": describe_domain(structures, None),
        "calibration": calibration.stored(),
        "card": CARD,
    }
    checkpoint["segnn_ocp"] |= {**known, "started_from": "", "settings_origin": None}
    checkpoint["config"] = _without_paths(checkpoint["config"])
    write_checkpoint(out, checkpoint)


def _cover_lowest_energies(
    calibration: Calibration, predictor: Predictor, surfaces: list[LabelledSurface]
) -> None:
    """The interval is that of the lowest energy, but no site of an ordinary surface should count as
    unusual.
    """
    every = []
    lowest = []
    errors = []
    for surface in surfaces:
        for group in surface.groups:
            predictions = sorted(
                predicted(predictor, surface, group), key=lambda prediction: prediction.value
            )
            every += [_surroundings(predictor, prediction) for prediction in predictions]
            lowest.append(every[-len(predictions)])
            errors.append(predictions[0].value - group.energies.min())
    calibration.set_coverage(every, np.ones(len(every)))
    limit = calibration.novelty_limit
    calibration.set_coverage(lowest, np.array(errors))
    calibration.novelty_limit = limit


def _without_paths(config: dict[str, Any]) -> dict[str, Any]:
    """And with a data format that every installation knows."""
    command = {
        name: "" if name.endswith("_dir") else value for name, value in config["cmd"].items()
    }
    data = {"dataset": {"format": "is2re", "src": ""}, "val_dataset": {}, "test_dataset": {}}
    return {**config, **data, "cmd": {**command, "commit": None}}
