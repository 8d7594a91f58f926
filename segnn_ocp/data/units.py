"""Units of energy, and how files and tables spell them."""

import re

from ase import units

from ..errors import UserError

IN_EV = {
    "eV": 1.0,
    "meV": 1e-3,
    "hartree": units.Hartree,
    "rydberg": units.Rydberg,
    "kJ/mol": units.kJ / units.mol,
    "kcal/mol": units.kcal / units.mol,
}
_SPELLINGS = {
    "eV": r"ev",
    "meV": r"mev",
    "hartree": r"hartrees?|ha|(?<=energy_)eh|(?<=[(\[])e_?h|a\.u\.?|(?<=[(\[])au",
    "rydberg": r"rydbergs?|ryd?",
    "kJ/mol": r"kj(?:[\W_]*(?:per[\W_]*)?mole?)?",
    "kcal/mol": r"kcal(?:[\W_]*(?:per[\W_]*)?mole?)?",
}


def unit_named_in(text: str) -> str | None:
    """The unit in a column's title or a key, such as `E (kJ/mol)` or `energy_Ha`."""
    found = (unit for unit, spelt in _SPELLINGS.items() if re.search(rf"(?<![a-z])({spelt})(?![a-z])", text.lower()))
    return next(found, None)


def parse_unit(text: str | None, where: str = "--energy-unit") -> str | None:
    if text is not None and (unit := unit_named_in(f"({text})")) is None:
        raise UserError(f"{where}: unknown unit {text!r}; valid are {', '.join(IN_EV)}.")
    return None if text is None else unit


def agreed_unit(stated: str | None, asked: str | None, where: str) -> str | None:
    if stated and asked and stated != asked:
        raise UserError(f"{where}: its energies are in {stated}, but the energy unit was given as {asked}.")
    return stated or asked
