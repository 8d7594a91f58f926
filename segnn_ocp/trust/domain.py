"""What a model's training data held, which we call its domain, and the flags for all beyond it.

A checkpoint stores the domain as a dictionary, in which all but `adsorbates` may be missing.

- `adsorbates`: the formulas of the adsorbed molecules.
- `sizes`: the fewest and the most atoms in a graph.
- `binding`: for each frequent formula, the elements through which it binds.
- `support_elements`: atomic numbers.
- `coordination` and `spacing`: the least and the most, as `Scene` defines them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from ..structures.batch import InputRule
from ..structures.structure import Structure
from .scene import Scene, scene_of

Domain = Mapping[str, Any]

_OFTEN = 30  # structures; fewer do not show all the ways in which a molecule binds
_RANGES = ("sizes", "coordination", "spacing")
# How far a structure may lie beyond these ranges before it is flagged.
_FEWER_NEIGHBOURS = 0.5
_DENSER = 0.9
_SPARSER = 1.15


def describe_domain(structures: Iterable[Structure], rule: InputRule | None) -> dict[str, Any]:
    binding_elements: dict[str, list[str]] = defaultdict(list)
    support_elements: set[int] = set()
    sizes = []
    coordinations = []
    spacings = []
    for structure in structures:
        scene = scene_of(structure)
        for formula, element in zip(scene.formulas, scene.binding_elements, strict=True):
            binding_elements[formula].append(element)
        support_elements |= scene.support_elements
        sizes.append(len(rule.nodes(structure) if rule else structure.numbers))
        if scene.coordination is not None and scene.spacing is not None:
            coordinations.append(scene.coordination)
            spacings.append(scene.spacing)
    domain: dict[str, Any] = {
        "adsorbates": sorted(binding_elements),
        "binding": {
            formula: sorted(set(elements))
            for formula, elements in binding_elements.items()
            if len(elements) >= _OFTEN
        },
        "support_elements": sorted(support_elements),
    }
    if sizes:
        domain["sizes"] = [min(sizes), max(sizes)]
    if coordinations:
        domain["coordination"] = _usual_range(coordinations)
        domain["spacing"] = _usual_range(spacings)
    return domain


def _usual_range(values: list[float]) -> list[float]:
    """One odd structure in a hundred must not make a whole kind of surface count as seen."""
    ordered = sorted(values)
    odd = len(values) // 100
    return [ordered[odd], ordered[-1 - odd]]


def both_domains(first: Domain, second: Domain) -> dict[str, Any]:
    """What only one of them records is unknown for the two together."""
    if not (first and second):
        return dict(first or second)
    both: dict[str, Any] = {}
    for name in first.keys() & second.keys():
        if name == "binding":
            both[name] = {
                formula: sorted({*elements, *second[name].get(formula, ())})
                for formula, elements in first[name].items()
            }
        else:
            values = sorted({*first[name], *second[name]})
            both[name] = [values[0], values[-1]] if name in _RANGES else values
    return both


def domain_flags(structure: Structure, scene: Scene, training_data: Mapping[str, Any]) -> set[str]:
    domain = training_data["domain"]
    applies = {
        "unseen_element": has_unseen_element(structure, scene, training_data),
        "unseen_adsorbate": _has_unseen_adsorbate(scene, domain),
        "unseen_facet": is_more_open(scene, domain),
        "unseen_coverage": is_crowded(scene, domain) or _is_sparser(scene, domain),
        "detached": scene.any_detached,
        "overlapping": scene.overlaps,
        "unlike_training": _binds_unusually(scene, domain),
    }
    return {flag for flag in applies if applies[flag]}


def has_unseen_element(
    structure: Structure, scene: Scene, training_data: Mapping[str, Any]
) -> bool:
    """One that training saw only in adsorbates is unseen in a support, as an oxide's oxygen is."""
    if not set(structure.numbers.tolist()).issubset(training_data["elements"]):
        return True
    in_supports = training_data["domain"].get("support_elements")
    return bool(in_supports) and not scene.support_elements.issubset(in_supports)


def _has_unseen_adsorbate(scene: Scene, domain: Domain) -> bool:
    return bool(domain["adsorbates"]) and not set(scene.formulas).issubset(domain["adsorbates"])


def is_more_open(scene: Scene, domain: Domain) -> bool:
    if scene.coordination is None or "coordination" not in domain:
        return False
    return scene.coordination < domain["coordination"][0] - _FEWER_NEIGHBOURS


def is_crowded(scene: Scene, domain: Domain) -> bool:
    if scene.spacing is None or "spacing" not in domain:
        return False
    return scene.spacing < _DENSER * domain["spacing"][0]


def _is_sparser(scene: Scene, domain: Domain) -> bool:
    if scene.spacing is None or "spacing" not in domain:
        return False
    return scene.spacing > _SPARSER * domain["spacing"][1]


def _binds_unusually(scene: Scene, domain: Domain) -> bool:
    usual = domain.get("binding", {})
    molecules = zip(scene.formulas, scene.binding_elements, strict=True)
    return any(formula in usual and element not in usual[formula] for formula, element in molecules)
