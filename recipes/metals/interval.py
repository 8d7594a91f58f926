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
_FEWEST_FOR_A_QUANTILE = 30
_NOISE_OF_DFT = 0.05  # eV
# Other groups' surfaces and settings give larger errors than the held-out surfaces can show.
_FOR_OTHER_GROUPS = 1.5
_WIDENINGS = np.arange(0, 6, 0.1)
_FLAGGED = 0.05  # the share of the cases whose interval counts as too wide


class Case(NamedTuple):
    adsorbate: str
    error: float  # eV
    disagreement: float  # eV, of the networks
    flags: str = ""


def _case(adsorbate: str, prediction: Prediction, label: float) -> Case:
    results = prediction.results
    return Case(adsorbate, prediction.value - label, results["uncertainty"], results["flags"])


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
        predictions = predictor.predict([r.structure for r in records], trust_tags=True)
        plain = [
            _case(adsorbate, prediction, record.energy)
            for record, prediction in zip(records, predictions, strict=True)
            if not prediction.results["flags"]
        ]
        if len(plain) >= _FEWEST_FOR_A_CONSTANT and not source.startswith("coverage"):
            constant = float(np.median([case.error for case in plain]))
            cases += [case._replace(error=case.error - constant) for case in plain]
    return [case for case in cases if not case.flags]


def _on_alloy(predictor: Predictor, surface: AlloySurface) -> Iterator[Case]:
    """The lowest energy of each adsorbate, and each energy that names one site."""
    for adsorbate, labels in surface.labels.items():
        predictions = list(predictor.predict(surface.on_each_site(adsorbate), trust_tags=True))
        lowest = min(predictions, key=lambda prediction: prediction.value)
        yield _case(adsorbate, lowest, min(label.energy for label in labels))
        for label in labels:
            may_be_upright = adsorbate in LEANING and label.site.startswith("top")
            sites = np.flatnonzero(surface.fits(label))
            if len(sites) == 1 and not may_be_upright:
                yield _case(adsorbate, predictions[sites[0]], label.energy)


def fitted_interval(cases: list[Case]) -> tuple[dict[str, float], float, float]:
    """Each adsorbate's narrowest half-width, the widening and the widest; see `trust.card`.

    It is a quantile regression of the errors on the networks' disagreement.
    """
    errors = np.abs([case.error for case in cases])
    disagreements = np.array([case.disagreement for case in cases])
    names = np.array([case.adsorbate for case in cases])
    fits = []
    for widening in _WIDENINGS:
        narrowest = _narrowest(names, errors - widening * disagreements)
        widths = np.array([narrowest[name] for name in names]) + widening * disagreements
        loss = np.maximum(COVERAGE * (errors - widths), (1 - COVERAGE) * (widths - errors)).mean()
        fits.append((loss, narrowest, float(widening)))
    _, narrowest, widening = min(fits, key=lambda fit: fit[0])
    narrowest = {name: _FOR_OTHER_GROUPS * width for name, width in narrowest.items()}
    widening *= _FOR_OTHER_GROUPS
    widths = np.array([narrowest[name] for name in names]) + widening * disagreements
    return narrowest, widening, float(np.quantile(widths, 1 - _FLAGGED))


def _narrowest(names: np.ndarray, excesses: np.ndarray) -> dict[str, float]:
    """An adsorbate with few cases has that of all, and one with few data the largest."""
    narrowest = {}
    for name in KNOWN:
        its_own = excesses[names == name]
        counted = its_own if len(its_own) >= _FEWEST_FOR_A_QUANTILE else excesses
        narrowest[name] = max(float(np.quantile(counted, COVERAGE)), _NOISE_OF_DFT)
    return narrowest | dict.fromkeys(WITH_FEW_DATA, max(narrowest.values()))
