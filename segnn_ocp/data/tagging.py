"""Roles by elements alone. `segnn_ocp.atoms.roles` has all ways to name an adsorbate."""

from ..atoms.roles import Selection, parse_selection, with_roles
from ..atoms.structure import Structure
from ..errors import UserError


def parse_elements(text: str | None) -> list[int] | None:
    if (selection := parse_selection(text)) and not selection.elements:
        raise UserError(f"expected element symbols, such as H,C,O, not {text!r}.")
    return list(selection.elements) if selection else None


def as_selection(adsorbate: Selection | list[int] | None) -> Selection | None:
    """A list holds atomic numbers."""
    return Selection(tuple(adsorbate)) if isinstance(adsorbate, list) else adsorbate


def tag_by_elements(structure: Structure, adsorbate: list[int] | None) -> Structure:
    return structure if adsorbate is None else with_roles(structure, "legacy", as_selection(adsorbate))
