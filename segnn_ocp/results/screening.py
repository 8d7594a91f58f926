"""A screening's table, structures and pictures."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ase.data import chemical_symbols

from ..catalysis import Ranking
from ..errors import some
from ..storage.outputs import Outputs
from ..storage.signals import uninterrupted
from ..storage.text import csv_text, spreadsheet_text
from ..trust.flags import FlagTally
from .columns import aligned, two_decimals
from .dft_inputs import DftInputs, file_name
from .predictions import TRUST_TITLES, trust_cells

log = logging.getLogger(__name__)
MAX_PANELS = 12


class Table:
    """The rows of all rankings, in the order of their candidates' `rank`."""

    def __init__(self, spread: bool, flags: bool, trust: bool = False) -> None:
        self.has_trust = trust
        self.is_shown = True
        self.flagged = FlagTally()
        self.optional = [
            name for name, shown in (("energy_spread_eV", spread), ("flags", flags)) if shown
        ]
        self.rows: list[tuple[tuple[int, float], dict[str, Any]]] = []

    def add(self, ranking: Ranking) -> None:
        slab = ranking.surface.slab
        molecule = ranking.molecule
        rows = []  # all of them or none, if the run is stopped
        for c in ranking.candidates:
            row: dict[str, Any] = {
                "slab": spreadsheet_text(slab.id),
                "molecule": spreadsheet_text(molecule.name),
                "site": c.sites[0].kind,
                "neighbours": ranking.surface.neighbours(c.sites[0]),
                **{
                    axis: f"{value:.4f}"
                    for axis, value in zip("xyz", c.position.tolist(), strict=True)
                },
                "energy_eV": f"{c.energy:.6f}",
            }
            optional = {"energy_spread_eV": f"{c.spread:.6f}", "flags": c.flags}
            row |= {name: optional[name] for name in self.optional}
            row["binding_atom"] = "+".join(
                f"{chemical_symbols[molecule.numbers[a]]}{a}" for a in c.pose.binding_atoms
            )
            row |= {
                "tilt": f"{c.pose.tilt:g}",
                "turn": f"{c.pose.turn:g}",
                "equivalent_sites": len(c.sites),
            }
            row |= {"source": spreadsheet_text(slab.source), "index": slab.index}
            if self.has_trust:
                row |= dict(zip(TRUST_TITLES, trust_cells(c.uncertainty, c.flags), strict=True))
                self.flagged.add(c.flags)
            rows.append((c.rank, row))
        self.rows += rows

    def text(self) -> str:
        ranked = [row for _, row in sorted(self.rows, key=lambda entry: entry[0])]
        return csv_text([ranked[0], *(row.values() for row in ranked)])


class Summary:
    """The best site of each ranking, for people."""

    _TITLES = ("surface", "molecule", "site", "atoms", "energy (eV)", "±", "flags")

    def __init__(self) -> None:
        self._rows: dict[str, list[tuple[tuple[int, float], list[str]]]] = defaultdict(list)

    def add(self, ranking: Ranking) -> None:
        best = ranking.candidates[0]
        slab = ranking.surface.slab
        site = best.sites[0]
        cells = [slab.id, ranking.molecule.name, "", "", "none", "", best.flags]
        if not math.isnan(best.energy):
            elements = sorted(chemical_symbols[z] for z in slab.numbers[list(site.atoms)])
            numbers = map(two_decimals, (best.energy, best.uncertainty))
            cells[2:6] = site.kind, "-".join(elements), *numbers
        self._rows[ranking.molecule.name].append((best.rank, cells))

    def text(self) -> str:
        rows = [cells for of_molecule in self._rows.values() for _, cells in sorted(of_molecule)]
        return aligned(self._TITLES, rows, numeric=("energy (eV)", "±"))


def claim_pictures(outputs: Outputs, path: Path | None) -> None:
    if path and path.suffix:
        outputs.claim(path)
        outputs.claim_side_file(_overview_of(path), is_ours=path.exists())
    elif path:
        outputs.claim_folder(path, r"(\d{3,}_.*|overview)\.png")


def _overview_of(path: Path) -> Path:
    return path.with_stem(f"{path.stem}_overview") if path.suffix else path / "overview.png"


class _Pictures:
    def __init__(self, path: Path, has_overview: bool) -> None:
        from .overview import Overview  # matplotlib is slow to import

        self.path = path
        self._has_overview = has_overview
        self._overview = Overview()
        self._panels: list[Ranking] = []

    def add(self, number: int, ranking: Ranking) -> None:
        from .site_maps import write_site_maps

        if math.isnan(ranking.candidates[0].energy):
            return
        self._overview.add(ranking)
        if not self.path.suffix:
            name = file_name(number, ranking.surface.slab.id, ranking.molecule.name)
            write_site_maps(self.path / f"{name}.png", [ranking])
        elif len(self._panels) <= MAX_PANELS:
            self._panels.append(ranking)

    def finish(self) -> None:
        from .site_maps import write_site_maps

        path = self.path
        if len(self._panels) > MAX_PANELS:
            log.warning(
                "%s shows only the first %d; give --plot a folder for all.", path, MAX_PANELS
            )
        if self._panels:
            write_site_maps(path, self._panels[:MAX_PANELS])
        if len(self._overview.surfaces) > 1 and self._has_overview:
            self._overview.write(_overview_of(path))
        if self._overview.surfaces:
            log.info("Pictures: %s", path)


def collect(
    rankings: Iterable[Ranking], table: Table, structures: Path | None, best: int, plot: Path | None
) -> None:
    """Fills the table, and writes the pictures and, however it ends, the best structures."""
    dft_inputs = DftInputs(structures) if structures else None
    # A force model's energies may be total ones, which no overview can compare.
    pictures = _Pictures(plot, has_overview="flags" not in table.optional) if plot else None
    flagged_firsts = []
    try:
        for number, ranking in enumerate(rankings):
            table.add(ranking)
            if dft_inputs:
                dft_inputs.add(ranking, ranking.candidates[:best])
            if pictures:
                pictures.add(number, ranking)
            if flags := ranking.candidates[0].flags:
                names = f"{ranking.molecule.name} on {ranking.surface.slab.id}"
                flagged_firsts.append(f"{names} ({flags})")
    finally:
        if dft_inputs:
            with uninterrupted():
                dft_inputs.write()
    if table.is_shown:
        table.flagged.log()
    if flagged_firsts:
        log.warning("the first choice has flags for %s.", some(flagged_firsts, 4))
    if pictures:
        pictures.finish()
