"""Giving a structure its roles as tags, by the rule that a checkpoint records."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from ...errors import some
from ..structure import ADSORBATE, SURFACE, Structure, formula_of
from .companions import beyond_shared_support
from .finder import AmbiguousAdsorbateError, NoAdsorbateError, find_adsorbate, select_adsorbate
from .selection import Selection
from .slab import Slab
from .tags import carries_adsorbate, tagged_adsorbate

# Weights depend on these rules, so a changed rule needs a new name. The surface is:
#   geometry: the top layers.
#   tags: what the file's tags say, unchecked.
#   legacy: that, or else the free atoms, if the adsorbate lies on those; otherwise the top layers.
RoleRule = Literal["geometry", "tags", "legacy"]
FROM_TAGS = "from the tags"
FROM_USER = "as named"
FROM_GEOMETRY = "from the geometry"
FROM_COMPANIONS = "what the other structures on this support lack"


def with_roles(
    structure: Structure, rule: RoleRule, selection: Selection | None = None
) -> Structure:
    structure.check()
    if rule == "tags" and selection is None:
        structure.check_tags()
        return replace(structure, roles_from=FROM_TAGS)
    adsorbate, slab, origin = _adsorbate(structure, selection)
    if rule != "geometry" and (origin in (FROM_TAGS, FROM_USER) or structure.fixed.any()):
        stated = structure.tags == SURFACE if origin == FROM_TAGS else ~structure.fixed
        if carries_adsorbate(structure, stated, adsorbate, slab):
            return _tagged(structure, adsorbate, stated, origin)
    return _tagged(structure, adsorbate, _top_layers(adsorbate, slab), origin)


def for_storage(structure: Structure, selection: Selection | None = None) -> Structure:
    """For a file, with no model at hand. Stated roles are kept, and no adsorbate is no fault."""
    try:
        if selection:
            are_stated = bool(structure.fixed.any())
        else:
            are_stated = tagged_adsorbate(structure) is not None
        return with_roles(structure, "legacy" if are_stated else "geometry", selection)
    except NoAdsorbateError as error:
        valid = structure.tags.min() >= 0 and structure.tags.max() < ADSORBATE
        return replace(structure, tags=structure.tags * valid, roles_from=error.kind)


def without_foreign_tags(structure: Structure) -> Structure:
    """For a model without roles. Tags still say which atoms relax, if they are OC20's kind."""
    if structure.tags.any():
        structure.check()
        if tagged_adsorbate(structure) is None:
            return replace(structure, tags=np.zeros_like(structure.tags))
    return structure


def _adsorbate(structure: Structure, selection: Selection | None) -> tuple[np.ndarray, Slab, str]:
    """Its mask, the slab under it, and how it was found."""
    if selection is not None:
        adsorbate = select_adsorbate(structure, selection)
        return adsorbate, Slab(structure, ~adsorbate), FROM_USER
    if tagged := tagged_adsorbate(structure):
        return *tagged, FROM_TAGS
    try:
        adsorbate, slab = find_adsorbate(structure)
    except AmbiguousAdsorbateError:
        added = beyond_shared_support(structure)
        if added is None:
            raise
        return added, Slab(structure, ~added), FROM_COMPANIONS
    return adsorbate, slab or Slab(structure, ~adsorbate), FROM_GEOMETRY


def _top_layers(adsorbate: np.ndarray, slab: Slab) -> np.ndarray:
    """Only a slab has a far side to leave out."""
    if slab.axis is None:
        return np.ones(len(adsorbate), bool)
    surface = np.zeros(len(adsorbate), bool)
    for face in slab.faces_under(adsorbate):
        surface[slab.surface(face)] = True
    return surface


def _tagged(
    structure: Structure, adsorbate: np.ndarray, surface: np.ndarray, origin: str
) -> Structure:
    return replace(structure, tags=np.where(adsorbate, ADSORBATE, surface), roles_from=origin)


class RoleTally:
    """Collects what was taken for the adsorbate, to say it in one line."""

    def __init__(self, structures: Iterable[Structure] = ()) -> None:
        self._counts: Counter[tuple[str, tuple[int, ...]]] = Counter()
        for structure in structures:
            self.add(structure)

    def add(self, structure: Structure) -> None:
        if structure.roles_from:
            numbers = sorted(structure.numbers[structure.tags == ADSORBATE].tolist())
            self._counts[structure.roles_from, tuple(numbers)] += 1

    def __bool__(self) -> bool:
        return bool(self._counts)

    def __str__(self) -> str:
        groups: dict[str, list[str]] = {}
        for (origin, numbers), count in self._counts.most_common():
            formula = formula_of(numbers)
            groups.setdefault(origin, []).append(f"{formula or 'none'} in {count:,}")
        return "; ".join(f"{some(entries, 6)} ({origin})" for origin, entries in groups.items())
