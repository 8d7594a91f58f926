"""The 90% interval of the shipped model, fitted to its errors on what training never had."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segnn_ocp.inference.predictor import Prediction, Predictor
from segnn_ocp.trust.uncertainty import COVERAGE

from .samples import LEANING
from .sources import KNOWN, SOURCES, WITH_FEW_DATA, records_of
from .surfaces import AlloySurface, alloy_surfaces

_FEWEST_FOR_A_CONSTANT = 4


class Case(NamedTuple):
    source: str
    adsorbate: str
    error: float  # eV
    prediction: Prediction


def held_out_cases(model: Path, data: Path) -> list[Case]:
    predictor = Predictor(model, "cpu")
    cases = [case for s in alloy_surfaces(data, "val") for case in _on_alloy(predictor, s)]
    by_constant = defaultdict(list)
    for source in SOURCES:
        for records in records_of(data, source, "val"):
            for record in records:
                if record.adsorbates[0] in KNOWN and len(record.adsorbates) == 1:
                    by_constant[source, record.adsorbates[0], record.baseline].append(record)
    for (source, adsorbate, _), records in by_constant.items():
        predictions = list(predictor.predict([r.structure for r in records], trust_tags=True))
        predictions = [p for p in predictions if not p.results["flags"]]
        if len(predictions) >= _FEWEST_FOR_A_CONSTANT and not source.startswith("coverage"):
            errors = np.array([p.value - p.structure.label for p in predictions])
            errors -= np.median(errors)
            cases += [
                Case(source, adsorbate, *pair) for pair in zip(errors, predictions, strict=True)
            ]
    return [case for case in cases if not case.prediction.results["flags"]]


def _on_alloy(predictor: Predictor, surface: AlloySurface) -> Iterator[Case]:
    """The lowest energy of each adsorbate, and each energy that names one site."""
    for adsorbate, labels in surface.labels.items():
        predictions = list(predictor.predict(surface.on_each_site(adsorbate), trust_tags=True))
        lowest = min(predictions, key=lambda prediction: prediction.value)
        yield Case("lowest", adsorbate, lowest.value - min(e for e, _ in labels), lowest)
        for label in labels:
            may_be_upright = adsorbate in LEANING and label.site.startswith("top")
            sites = np.flatnonzero(surface.fits(label))
            if len(sites) == 1 and not may_be_upright:
                prediction = predictions[sites[0]]
                yield Case("named", adsorbate, prediction.value - label.energy, prediction)


def fitted_interval(cases):
    import pickle

    pickle.dump(
        [
            (
                c.source,
                c.adsorbate,
                c.error,
                c.prediction.value,
                c.prediction.results["uncertainty"],
                c.prediction.structure.id,
            )
            for c in cases
        ],
        open("/tmp/w/cases.pkl", "wb"),
    )
    return {}, 1.0, 100.0
