"""The tables of `activity`: the CSV, the short one for people, and CatMAP's input."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...catalysis import Activity
from ...catalysis.activity.reactions import Reaction
from ...storage.text import csv_text, spreadsheet_text
from ..columns import aligned, two_decimals

_TENTHS = 0.1, 0.9
_CATMAP_TITLES = (
    "surface_name",
    "site_name",
    "species_name",
    "formation_energy",
    "frequencies",
    "reference",
)
CATMAP_SITE = "best"


def activity_csv(activities: Sequence[Activity]) -> str:
    def number(value: float) -> str:
        return "" if math.isnan(value) else f"{round(value, 4) + 0.0:.4f}"

    rows = []
    for each in activities:
        low, high = np.quantile(each.site_potentials, _TENTHS)
        rows.append(
            {
                "surface": spreadsheet_text(each.surface),
                "limiting_potential_V": number(each.limiting_potential),
                "uncertainty_V": number(each.uncertainty),
                "limiting_step": each.limiting_step,
                **{f"G_{name[:-1]}_eV": number(g) for name, g in each.free_energies.items()},
                "flags": spreadsheet_text(each.flags),
                "from_scaling": ";".join(each.from_scaling),
                "overpotential_V": number(each.overpotential),
                "sites": len(each.site_potentials),
                "lowest_tenth_V": number(low),
                "highest_tenth_V": number(high),
            }
        )
    return csv_text([rows[0], *(row.values() for row in rows)])


def activity_summary(activities: Sequence[Activity], reaction: Reaction) -> str:
    """A free energy from a scaling relation stands in brackets."""
    numeric = ["limit (V)", "±", *(f"G({name})" for name in reaction.intermediates)]
    titles = ["surface", *numeric[:2], "limiting step", *numeric[2:], "80% of sites (V)", "flags"]
    rows = []
    for each in activities:
        free_energies = [
            f"({two_decimals(energy)})" if name in each.from_scaling else two_decimals(energy)
            for name, energy in each.free_energies.items()
        ]
        tenths = np.quantile(each.site_potentials, _TENTHS) if len(each.site_potentials) > 1 else ()
        potential = map(two_decimals, (each.limiting_potential, each.uncertainty))
        spread = " to ".join(map(two_decimals, tenths))
        rows.append(
            [each.surface, *potential, each.limiting_step, *free_energies, spread, each.flags]
        )
    return aligned(titles, rows, numeric)


def catmap_table(activities: Sequence[Activity], reaction: Reaction, origin: str) -> str:
    """Free energies with no frequencies, as in CatMAP's own examples of electrochemistry.

    CatMAP splits its lines at tabs, knows no quotes, and calls a proton with an electron `pe`.
    """
    note = f"free energy at 0 V from {origin}"
    rows = [("None", "gas", gas, g, note) for gas, g in {"pe": 0.0, **reaction.gases}.items()]
    uses = Counter({"None": 1})  # that name is for the gases
    for each in activities:
        name = " ".join(each.surface.split())
        uses[name] += 1
        name = spreadsheet_text(name if uses[name] == 1 else f"{name}#{uses[name]}")
        for species, energy in each.free_energies.items():
            remarks = ["by a scaling relation"] * (species in each.from_scaling)
            remarks += [f"flags {each.flags}"] * bool(each.flags)
            rows.append((name, CATMAP_SITE, species[:-1], energy, ", ".join([note, *remarks])))
    lines = [
        (*names, f"{energy:.4f}", "[]", " ".join(reference.split()))
        for *names, energy, reference in rows
    ]
    return "".join("\t".join(map(str, line)) + "\n" for line in (_CATMAP_TITLES, *lines))
