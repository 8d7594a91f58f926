"""Scores a model as it is used: `screen` on bare surfaces, against the lowest DFT energy of each
adsorbate.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from ase.formula import Formula

from ..commands import data_and_model, rows_of
from .surfaces import EARLY_METALS, MAIN_GROUP_METALS, AlloySurface, alloy_surfaces

_KINDS = {
    "early transition metals": " ".join(EARLY_METALS),
    "main-group metals, Zn, Cd, Hg": " ".join(MAIN_GROUP_METALS),
}


class Case(NamedTuple):
    surface: str
    adsorbate: str
    error: float
    uncertainty: float
    flags: str
    # whether the first choice fits the site of the lowest energy, if that names one
    finds_site: bool | None


def screened(model: str, surfaces: list[AlloySurface]) -> list[Case]:
    """Through the command, with every adsorbate on every surface."""
    adsorbates = sorted({name for s in surfaces for name in s.labels})
    by_name = {s.slab.id: s for s in surfaces}
    slabs = [surface.slab.to_atoms() for surface in surfaces]
    for atoms, name in zip(slabs, by_name, strict=True):
        atoms.info["id"] = name
    started = time.perf_counter()
    rows = rows_of("screen", model, slabs, *(f"--molecule={name}" for name in adsorbates))
    pairs = len(surfaces) * len(adsorbates)
    print(f"{pairs:,} pairs of surface and adsorbate took {time.perf_counter() - started:.0f} s.")
    cases: dict[tuple[str, str], Case] = {}
    for row in rows:  # the lowest comes first
        key = row["slab"], row["molecule"]
        if key not in cases and key[1] in by_name[key[0]].labels:
            energy, site = min(by_name[key[0]].labels[key[1]], key=lambda label: label.energy)
            finds_site = _is_site(row, site) if site else None
            error = float(row["energy_eV"]) - energy
            cases[key] = Case(
                *key, error, float(row["uncertainty_eV"] or "nan"), row["flags"], finds_site
            )
    return list(cases.values())


def _is_site(row: dict[str, str], site: str) -> bool:
    """By the elements of its atoms, so fcc and hcp are not told apart."""
    return sorted(name.rstrip("0123456789") for name in row["neighbours"].split()) == sorted(
        site.split("|")[1].split("_")
    )


def show(title: str, cases: list[Case]) -> None:
    errors, widths = np.array([(case.error, case.uncertainty) for case in cases]).T
    print(
        f"{title:<44}{len(cases):>5} cases  MAE {np.abs(errors).mean():.3f}  median "
        f"{np.median(np.abs(errors)):.3f}  bias {errors.mean():+.3f}  interval "
        f"{np.median(widths):.2f}  covers {np.mean(np.abs(errors) <= widths):.0%}  flagged "
        f"{np.mean([bool(case.flags) for case in cases]):.1%}"
    )


def show_groups(cases: Iterable[Case], group_of: Callable[[Case], str]) -> None:
    groups = defaultdict(list)
    for case in cases:
        groups[group_of(case)].append(case)
    for name in sorted(groups):
        show(f"  {name}", groups[name])


def _kind_of_metals(case: Case) -> str:
    kinds = {
        next(
            (kind for kind, metals in _KINDS.items() if metal in metals.split()),
            "late transition metals",
        )
        for metal in Formula(case.surface).count()
    }
    return " + ".join(kind.split()[0] for kind in sorted(kinds)) if len(kinds) > 1 else kinds.pop()


def main() -> None:
    arguments = data_and_model(__doc__)
    surfaces = alloy_surfaces(arguments.data, "val")
    cases = screened(arguments.model, surfaces)
    show("The data's slabs", cases)
    show_groups(cases, lambda case: case.adsorbate)
    show_groups(cases, _kind_of_metals)
    show_groups(cases, lambda case: "with flags" if case.flags else "without flags")
    named = [case.finds_site for case in cases if case.finds_site is not None]
    print(
        f"The first choice has the atoms of DFT's best site in {np.mean(named):.0%} of "
        f"{len(named)} cases."
    )


if __name__ == "__main__":
    main()
