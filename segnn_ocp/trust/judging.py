"""The `uncertainty` and `flags` of IS2RE predictions."""

import logging
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..models.atoms import AtomsSEGNN
from ..models.trained import Model
from ..structures.seats.report import Seated
from ..structures.structure import Structure
from .card import Card
from .domain import domain_flags, is_crowded
from .flags import joined
from .scene import Scene
from .uncertainty import FEWEST_SYSTEMS, Calibration, surroundings_of

log = logging.getLogger(__name__)

_WIDER = 2.0  # with any flag, since the validation data say nothing of such a structure
_GUESSWORK = {"unseen_element", "unseen_adsorbate", "detached", "overlapping"}


def judged(
    model: AtomsSEGNN,
    training_data: Mapping[str, Any],
    calibration: Calibration,
    structure: Structure,
    scene: Scene,
    features: np.ndarray,
) -> tuple[float, set[str]]:
    """The half-width of one model's interval in eV, and its flags."""
    flags = domain_flags(structure, scene, training_data)
    surroundings = surroundings_of(model, structure, features, scene)
    width, is_unlike = calibration.judge(surroundings)
    if is_unlike:
        flags.add("unlike_training")
    if flags:
        width *= _WIDER
    if flags & _GUESSWORK or is_crowded(scene, training_data["domain"]):
        width = max(width, calibration.width_of_guessing * surroundings.molecule_count)
    return float(width), flags


def warn_of_no_uncertainty() -> None:
    log.warning(
        "There is no uncertainty: only the best_checkpoint.pt of a run that the segnn trainer "
        "has finished, with %d or more validation systems, is calibrated.",
        FEWEST_SYSTEMS,
    )


class Trust:
    """An ensemble has the mean of its members' intervals, and the flags of any of them."""

    def __init__(self, members: Sequence[Model]) -> None:
        self.members = members
        self._judges = [
            Card.of(member.training_data)
            or Calibration.from_stored(member.training_data.get("calibration"))
            for member in members
        ]
        self.is_calibrated = all(self._judges)
        self.needs_features = any(self._judges)  # a committee's disagreement comes with them
        self.reads_features = any(isinstance(judge, Calibration) for judge in self._judges)
        feature_widths = [member.network.irreps_hidden.dim for member in members]
        self._columns = list(pairwise(np.cumsum([0, *feature_widths])))
        if not self.is_calibrated:
            warn_of_no_uncertainty()

    def of(
        self,
        structure: Structure,
        scene: Scene,
        features: np.ndarray | None,
        seated: Seated | None = None,
        disagreement: float = 0.0,
    ) -> dict[str, Any]:
        """The results to add. A molecule that a member does not know has no energy.

        `features` has those of all members side by side. The last two are from a model of sites.
        """
        widths = []
        flags = {"off_site"} if seated and seated.any_off_site else set()
        for member, judge, (first, end) in zip(
            self.members, self._judges, self._columns, strict=True
        ):
            data = member.training_data
            if isinstance(judge, Card) and seated:
                width, its_flags = judge.judged(structure, scene, seated, disagreement)
            elif isinstance(judge, Calibration) and self.is_calibrated and features is not None:
                rows = features[:, first:end]
                width, its_flags = judged(member.model, data, judge, structure, scene, rows)
            else:
                width, its_flags = np.nan, domain_flags(structure, scene, data)
            widths.append(width)
            flags |= its_flags
        results = {"uncertainty": sum(widths) / len(widths), "flags": joined(flags)}
        return results | {"energy": np.nan} if np.inf in widths else results
