"""The interval and flags of a shipped model of sites, from what its card says.

The card, a part of the checkpoint, has these entries for that:

- `adsorbates`: for each kind of molecule that the model knows, the fields of an `Adsorbate`.
- `widening`: by how much the interval grows with the disagreement of the model's networks.
- `widest`: the half-width in eV for each molecule, beyond which a prediction is flagged.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from ase.formula import Formula

from ..errors import DataWarning
from ..structures.seats.report import Seated
from ..structures.structure import Structure
from .domain import has_unseen_element, is_more_open
from .scene import Scene

# In bonds of the surface, between two molecules:
_NEIGHBOURING = 1.5
_SHARING_A_SITE = 0.85
_WIDER = 2.0
_LONGEST_NAME = 6


class Adsorbate(NamedTuple):
    name: str
    narrowest: float  # eV, the half-width where the networks agree
    has_few_data: bool
    has_coverages: bool  # whether the data have it on neighbouring sites
    rare_on: list[int]  # the atomic numbers of the metals on whose atoms it has few data


def _has_few_data(adsorbate: Adsorbate, site_elements: set[int]) -> bool:
    return adsorbate.has_few_data or not site_elements.isdisjoint(adsorbate.rare_on)


class Card:
    def __init__(self, training_data: Mapping[str, Any]) -> None:
        self.training_data = training_data
        self.card = training_data["card"]
        self.adsorbates = {
            kind: Adsorbate(**fields) for kind, fields in self.card["adsorbates"].items()
        }
        self._unknown: set[str] = set()

    @classmethod
    def of(cls, training_data: Mapping[str, Any]) -> "Card | None":
        return cls(training_data) if "adsorbates" in training_data.get("card", ()) else None

    def judged(
        self, structure: Structure, scene: Scene, seated: Seated, disagreement: float
    ) -> tuple[float, set[str]]:
        """The half-width in eV, which is infinite for an unknown molecule, and the flags."""
        known = [self.adsorbates[kind] for kind in seated.kinds if kind in self.adsorbates]
        is_unknown = len(known) < len(seated.kinds)
        spacing = math.inf if scene.spacing is None else scene.spacing
        closest = _SHARING_A_SITE if all(a.has_coverages for a in known) else _NEIGHBOURING
        applies = {
            "unseen_element": has_unseen_element(structure, scene, self.training_data),
            "unseen_adsorbate": is_unknown,
            "unseen_facet": is_more_open(scene, self.training_data["domain"]),
            "unseen_coverage": spacing < closest,
            "detached": scene.any_detached,
            "overlapping": scene.overlaps,
            "off_site": seated.any_off_site,
            "few_data": not is_unknown and any(map(_has_few_data, known, seated.site_elements)),
        }
        flags = {flag for flag in applies if applies[flag]}
        if is_unknown:
            self._warn_of_unknown(seated.kinds)
            return math.inf, flags
        width = sum(a.narrowest for a in known) + self.card["widening"] * disagreement
        if flags:
            return _WIDER * width, flags
        return width, {"unlike_training"} if width > self.card["widest"] * len(known) else set()

    def _warn_of_unknown(self, kinds: list[str]) -> None:
        for kind in sorted(set(kinds) - self.adsorbates.keys() - self._unknown):
            self._unknown.add(kind)
            name = kind.replace("-", "")
            if len(name) > _LONGEST_NAME:
                name = Formula(name).format("hill")
            known = ", ".join(adsorbate.name for adsorbate in self.adsorbates.values())
            message = (
                f"{self.card['name']} does not know {name} bound through {kind.split('-')[0]}, so "
                f"it gives no energy for it. It knows {known}. For others, fine-tune it."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
