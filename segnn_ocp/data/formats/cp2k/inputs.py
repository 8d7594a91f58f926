"""What only a run's input says: its kinds' elements, and units other than the default ones."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path

from ase.data import atomic_numbers

from ....errors import UserError
from ....storage.text import read_text

log = logging.getLogger(__name__)

# For each section, such as ("MOTION", "PRINT", "FORCES") or ("...", "KIND FE1"), its keywords.
Sections = dict[tuple[str, ...], dict[str, str]]


def input_of(positions: Path) -> Sections:
    """The input or restart file beside it whose PROJECT starts its name, or else the only one."""
    files = [file for end in ("inp", "in", "restart") for file in positions.parent.glob(f"*.{end}")]
    by_project: dict[str, Sections] = {}
    for sections in map(_sections_in, sorted(filter(Path.is_file, files))):
        if settings := sections.get(("GLOBAL",)):
            project = settings.get("PROJECT") or settings.get("PROJECT_NAME", "PROJECT")
            by_project.setdefault(project.strip("\"'"), sections)
    fitting = [project for project in by_project if positions.name.startswith(f"{project}-")]
    if fitting:
        return by_project[max(fitting, key=len)]
    return next(iter(by_project.values())) if len(by_project) == 1 else {}


def _sections_in(path: Path) -> Sections:
    sections: Sections = {}
    place: tuple[str, ...] = ()
    for line in read_text(path).splitlines():
        first, *rest = re.split("[!#]", line)[0].split() or [""]
        if first.upper().startswith("&END"):
            place = place[:-1]
        elif first.startswith("&"):
            is_kind = first.upper() == "&KIND"
            place += (" ".join([first[1:], *rest[:is_kind]]).replace('"', "").upper(),)
        elif first:
            sections.setdefault(place, {})[first.upper()] = " ".join(rest)
    return sections


def printed_unit(sections: Sections, quantity: str, default: str) -> str:
    """CP2K writes eV/angstrom also as [eV*angstrom^-1]."""
    unit = sections.get(("MOTION", "PRINT", quantity), {}).get("UNIT", default)
    return re.sub(r"\*(\w+)\^-1", r"/\1", unit.strip("[]\"' "))


def elements_of(kinds: Iterable[str], sections: Sections, path: Path) -> dict[str, str]:
    """With PRINT_ATOM_KIND, atoms have their kinds' names, such as Fe1, Fe_up or Ow."""
    stated = {place[-1]: keywords for place, keywords in sections.items() if place}
    elements = {}
    for kind in dict.fromkeys(kinds):
        keywords = stated.get(f"KIND {kind.upper()}", {})
        is_ghost = keywords.get("GHOST", "F").strip(".").upper() not in ("F", "FALSE", "NO", "OFF")
        name = keywords.get("ELEMENT", kind).strip("\"'").capitalize()
        symbols = [symbol for symbol in (name[:2], name[:1]) if atomic_numbers.get(symbol)]
        if is_ghost or "ghost" in kind.lower() or not symbols:
            raise UserError(
                f"{path}: its kind {kind} is a ghost, or names no element. Put the run's input "
                "beside it, with an ELEMENT for each kind."
            )
        elements[kind] = symbols[0]
    if renamed := [f"{kind} as {symbol}" for kind, symbol in elements.items() if kind != symbol]:
        log.info("%s: read the kinds %s.", path, ", ".join(renamed))
    return elements
