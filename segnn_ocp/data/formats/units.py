"""The one table of units, and how files and tables spell them."""

import re
import unicodedata
from typing import Any

from ase import units

from ...errors import UserError

IN_EV = {
    "eV": 1.0,
    "meV": 1e-3,
    "hartree": units.Hartree,
    "rydberg": units.Rydberg,
    "kJ/mol": units.kJ / units.mol,
    "kcal/mol": units.kcal / units.mol,
}
IN_ANGSTROM = {"Å": 1.0, "bohr": units.Bohr, "nm": 10.0}
IN_EV_PER_CUBIC_ANGSTROM = {
    "GPa": units.GPa,
    "MPa": 1e-3 * units.GPa,
    "Pa": 1e-9 * units.GPa,
    "kbar": 0.1 * units.GPa,
    "bar": 1e-4 * units.GPa,
    "atm": 1.01325e-4 * units.GPa,
}
_LENGTH_SPELLINGS = {
    "Å": r"å|a|aa|ang\.?|[aå]ngstr(?:o|oe|ö)ms?",
    "bohr": r"bohrs?|a_?0|a\.?u\.?",
    "nm": r"nm",
}
_QUANTITIES = {
    **dict.fromkeys(("energy", "energies", "e"), "energy"),
    **dict.fromkeys(("force", "forces", "f"), "forces"),
    **dict.fromkeys(("stress", "stresses"), "stress"),
    **dict.fromkeys(("virial", "virials"), "virial"),
    **dict.fromkeys(("length", "distance", "position", "positions", "pos", "r"), "length"),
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
    named = (
        unit
        for unit, spelt in _SPELLINGS.items()
        if re.search(rf"(?<![a-z])({spelt})(?![a-z])", text.lower())
    )
    return next(named, None)


def parse_unit(text: str | None, where: str = "--energy-unit") -> str | None:
    if text is not None and (unit := unit_named_in(f"({text})")) is None:
        raise UserError(f"{where}: unknown unit {text!r}; valid are {', '.join(IN_EV)}.")
    return None if text is None else unit


def agreed_unit(stated: str | None, asked: str | None, where: str) -> str | None:
    if stated and asked and stated != asked:
        raise UserError(
            f"{where}: its energies are in {stated}, but the energy unit was given as {asked}."
        )
    return stated or asked


def length_factor(text: str, where: str) -> float:
    """To Å."""
    spelt = unicodedata.normalize("NFC", text).strip().lower()
    for unit, spellings in _LENGTH_SPELLINGS.items():
        if re.fullmatch(spellings, spelt):
            return IN_ANGSTROM[unit]
    raise UserError(
        f"{where}: unknown unit of length {text!r}; valid are {', '.join(IN_ANGSTROM)}."
    )


def _energy_over_length(text: str, power: int, where: str) -> float | None:
    if text.strip().lower() in ("au", "a.u.", "a.u"):
        return units.Hartree / units.Bohr**power
    exponent = r"(?:\^|\*\*)?3|³" if power == 3 else ""
    parts = re.fullmatch(
        rf"(.+)(?:/|[ _]per[ _])\s*(.+?)(?:{exponent})", text.strip(), re.IGNORECASE
    )
    energy = unit_named_in(f"({parts[1].strip()})") if parts else None
    return IN_EV[energy] / length_factor(parts[2], where) ** power if parts and energy else None


def force_factor(text: str, where: str) -> float:
    """To eV/Å."""
    factor = _energy_over_length(text, 1, where)
    if factor is None:
        raise UserError(
            f"{where}: unknown unit of force {text!r}; write it as in eV/Å, hartree/bohr or "
            "kcal/mol/Å."
        )
    return factor


def stress_factor(text: str, where: str) -> float:
    """To eV/Å³."""
    pressures = {name.lower(): factor for name, factor in IN_EV_PER_CUBIC_ANGSTROM.items()}
    factor = pressures.get(re.sub("^kb$", "kbar", text.strip().lower())) or _energy_over_length(
        text, 3, where
    )
    if factor is None:
        valid = ", ".join(["eV/Å3", "hartree/bohr3", *IN_EV_PER_CUBIC_ANGSTROM])
        raise UserError(f"{where}: unknown unit of stress {text!r}; valid are {valid}.")
    return factor


def stated_units(info: dict[str, Any]) -> dict[str, str]:
    """By quantity, from keys such as `energy_unit`, `Force-Units` or `unit_of_length`, or a
    dictionary `units`.
    """
    stated = {}
    for key, value in info.items():
        if "unit" not in key.lower():
            continue
        words = [
            word
            for word in re.split(r"[\W_]+|units?", key.lower())
            if word not in ("", "of", "ref", "dft")
        ]
        entries = (
            value.items()
            if isinstance(value, dict) and not words
            else [("_".join(words) or _quantity_of(value), value)]
        )
        for name, unit in entries:
            if str(name).lower() in _QUANTITIES and isinstance(unit, str):
                stated[_QUANTITIES[str(name).lower()]] = unit
    return stated


def _quantity_of(unit: Any) -> str:
    """For a key that is only called `units`.

    Words such as `metal` say nothing that we could use.
    """
    if (
        isinstance(unit, str)
        and re.fullmatch("|".join(_LENGTH_SPELLINGS.values()), unit.lower())
        and "u" not in unit.lower()
    ):
        return "length"
    return "energy" if isinstance(unit, str) and unit_named_in(f"({unit})") else ""
