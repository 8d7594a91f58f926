"""What `select` needs to know of a prediction: how doubtful it is, and what it is like."""

import numpy as np

from ..errors import UserError
from ..structures.structure import ADSORBATE
from ..trust.extrapolation import GRADES
from ..trust.uncertainty import invariants_of
from .predictor import Prediction, Predictor

_WIDEST = 1.5  # times the pool's median


def check_can_doubt(predictor: Predictor) -> None:
    if not (predictor.grading or predictor.is_calibrated):
        raise UserError(
            "select needs a potential with grades or an IS2RE model with an uncertainty, such as "
            "the best_checkpoint.pt of a finished run."
        )


def doubt_of(prediction: Prediction) -> float:
    """A potential's highest grade, or an IS2RE model's uncertainty in eV."""
    results = prediction.results
    return float(results[GRADES].max()) if GRADES in results else results["uncertainty"]


def tempered(doubts: np.ndarray, predictor: Predictor) -> np.ndarray:
    """The widest intervals belong to oddities, which teach an IS2RE model little about the rest."""
    is_known = np.isfinite(doubts)
    if predictor.grading or not is_known.any():
        return doubts
    return np.where(is_known, doubts.clip(max=_WIDEST * np.median(doubts[is_known])), doubts)


def descriptor_of(prediction: Prediction, predictor: Predictor) -> np.ndarray:
    """The mean invariants of the atoms that matter: the unusual ones, or else the adsorbate's."""
    results = prediction.results
    if GRADES in results:
        weights = results[GRADES].clip(1e-3, 1e3) ** 2
    else:
        is_adsorbate = prediction.structure.tags == ADSORBATE
        weights = is_adsorbate if is_adsorbate.any() else np.ones(len(is_adsorbate))
    irreps = [member.network.irreps_hidden for member in predictor.members]
    invariants = invariants_of(sum(irreps[1:], irreps[0]), results["features"])
    return np.average(invariants, axis=0, weights=weights)
