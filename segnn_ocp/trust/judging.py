"""The `uncertainty` and `flags` of IS2RE predictions."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..models.atoms import AtomsSEGNN
from ..models.trained import Model
from ..structures.structure import Structure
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


class Trust:
    """An ensemble has the mean of its members' intervals, and the flags of any of them."""

    def __init__(self, members: Sequence[Model]) -> None:
        self.members = members
        stored = [member.training_data.get("calibration") for member in members]
        self.calibrations = list(filter(None, map(Calibration.from_stored, stored)))
        self.is_calibrated = len(self.calibrations) == len(members)
        feature_widths = [member.network.irreps_hidden.dim for member in members]
        self._first_columns = np.cumsum(feature_widths)[:-1]
        if not self.is_calibrated:
            log.info(
                "There is no uncertainty: only the best_checkpoint.pt of a run that the segnn "
                "trainer has finished, with %d or more validation systems, is calibrated.",
                FEWEST_SYSTEMS,
            )

    def of(self, structure: Structure, scene: Scene, features: np.ndarray | None) -> dict[str, Any]:
        """`features` has those of all members side by side."""
        flags: set[str] = set()
        if not self.is_calibrated or features is None:
            for member in self.members:
                flags |= domain_flags(structure, scene, member.training_data)
            return {"uncertainty": np.nan, "flags": joined(flags)}
        widths = []
        by_member = np.hsplit(features, self._first_columns)
        for member, calibration, rows in zip(
            self.members, self.calibrations, by_member, strict=True
        ):
            width, its_flags = judged(
                member.model, member.training_data, calibration, structure, scene, rows
            )
            widths.append(width)
            flags |= its_flags
        return {"uncertainty": sum(widths) / len(widths), "flags": joined(flags)}
