"""Words for what makes a prediction doubtful, from the geometry and from what a checkpoint knows of
its data.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from ..structures.batch import InputRule
from ..structures.scene import Scene, scene_of
from ..structures.structure import Structure

log = logging.getLogger(__name__)

FLAGS = (
    "unseen_element",
    "unseen_adsorbate",
    "unseen_facet",
    "unseen_coverage",
    "detached",
    "overlapping",
    "unlike_training",
)
_OFTEN = 30  # structures; fewer do not show all the ways in which a molecule binds
_RANGES = ("sizes", "coordination", "spacing")


def describe_domain(structures: Iterable[Structure], rule: InputRule | None) -> dict[str, Any]:
    """The adsorbed molecules and how they bind, the supports' elements, and the least and most of
    each of `_RANGES`.
    """
    bound_by: dict[str, list[str]] = defaultdict(list)
    supports: set[int] = set()
    values: dict[str, list[Any]] = defaultdict(list)
    for structure in structures:
        scene = scene_of(structure)
        for formula, element in zip(scene.formulas, scene.binding_elements, strict=True):
            bound_by[formula].append(element)
        supports |= scene.support_elements
        size = len(rule.nodes(structure) if rule else structure.numbers)
        for name, value in zip(_RANGES, (size, scene.coordination, scene.spacing), strict=True):
            values[name] += [] if value is None else [value]
    return {
        "adsorbates": sorted(bound_by),
        "binding": {
            formula: sorted(set(own)) for formula, own in bound_by.items() if len(own) >= _OFTEN
        },
        "support_elements": sorted(supports),
        **{name: _range(own, trimmed=name != "sizes") for name, own in values.items() if own},
    }


def _range(values: list[Any], trimmed: bool) -> list[Any]:
    """One odd structure in a hundred must not make a whole kind of surface count as seen."""
    ordered = sorted(values)
    odd = len(values) // 100 if trimmed else 0
    return [ordered[odd], ordered[-1 - odd]]


def both_domains(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """What only one of them records is unknown for the two together."""
    if not (first and second):
        return dict(first or second)
    both: dict[str, Any] = {}
    for name in first.keys() & second.keys():
        if name == "binding":
            formulas = first[name].keys() & second[name].keys()
            both[name] = {
                **first[name],
                **{f: sorted({*first[name][f], *second[name][f]}) for f in formulas},
            }
        else:
            values = sorted({*first[name], *second[name]})
            both[name] = [values[0], values[-1]] if name in _RANGES else values
    return both


def domain_flags(structure: Structure, scene: Scene, training_data: Mapping[str, Any]) -> set[str]:
    """An element that training saw only in adsorbates is unseen in a support, as the oxygen of an
    oxide is.
    """
    domain = training_data["domain"]
    ways = zip(scene.formulas, scene.binding_elements, strict=True)
    holds = {
        "unseen_element": not set(structure.numbers.tolist()) <= set(training_data["elements"])
        or not scene.support_elements
        <= set(domain.get("support_elements") or scene.support_elements),
        "unseen_adsorbate": bool(domain["adsorbates"])
        and not set(scene.formulas) <= set(domain["adsorbates"]),
        "unseen_facet": scene.coordination is not None
        and scene.coordination < domain.get("coordination", [0])[0] - 0.5,
        "unseen_coverage": is_crowded(scene, domain)
        or (scene.spacing or 0) > 1.15 * domain.get("spacing", [0, 1e9])[1],
        "detached": scene.any_detached,
        "overlapping": scene.overlaps,
        "unlike_training": any(
            by not in domain.get("binding", {}).get(formula, [by]) for formula, by in ways
        ),
    }
    return {flag for flag, is_so in holds.items() if is_so}


def is_crowded(scene: Scene, domain: Mapping[str, Any]) -> bool:
    return scene.spacing is not None and scene.spacing < 0.9 * domain.get("spacing", [0])[0]


def joined(flags: Iterable[str]) -> str:
    """Each of these may be several, joined already."""
    words = {word for text in flags for word in text.split(";")}
    return ";".join(flag for flag in FLAGS if flag in words)


class FlagTally:
    """Counts the flagged rows, to say it in one line."""

    def __init__(self) -> None:
        self.rows = self.flagged = 0
        self.counts: Counter[str] = Counter()

    def add(self, flags: str) -> None:
        self.rows = self.rows + 1
        self.flagged = self.flagged + bool(flags)
        self.counts.update(filter(None, flags.split(";")))

    def log(self) -> None:
        if self.flagged:
            kinds = ", ".join(f"{flag} {count:,}" for flag, count in self.counts.most_common())
            log.warning(
                "%s of %s row(s) have flags, so do not trust them: %s.",
                f"{self.flagged:,}",
                f"{self.rows:,}",
                kinds,
            )
