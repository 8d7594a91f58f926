"""A screening's table, structures and pictures."""

import csv
import io
import logging
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.data import chemical_symbols
from tqdm import tqdm

from ..catalysis import Candidate, Ranking
from ..errors import some
from ..storage.atomic import atomic_path
from ..storage.text import spreadsheet_text
from ..trust.flags import FlagTally, words_of
from .predictions import TRUST_TITLES, trust_cells
from .relaxed import format_of, write_structures

log = logging.getLogger(__name__)
MAX_PANELS = 12


class Table:
    """The rows of all rankings, in the order of their candidates' `rank`."""

    def __init__(self, spread: bool, flags: bool, trust: bool = False) -> None:
        self.has_trust = trust
        self.flagged = FlagTally()
        self.optional = [
            name for name, shown in (("energy_spread_eV", spread), ("flags", flags)) if shown
        ]
        self.rows: list[tuple[tuple[int, float], dict[str, Any]]] = []

    def add(self, ranking: Ranking) -> None:
        slab = ranking.surface.slab
        molecule = ranking.molecule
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
            self.rows.append((c.rank, row))

    def text(self) -> str:
        stream = io.StringIO()
        writer = csv.DictWriter(stream, list(self.rows[0][1]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for _, row in sorted(self.rows, key=lambda entry: entry[0]))
        return stream.getvalue()


def as_atoms(ranking: Ranking, candidate: Candidate) -> Atoms:
    s = candidate.structure
    atoms = s.to_atoms()
    atoms.constraints = list(s.constraints) or atoms.constraints
    names = {"slab": " ".join(s.id.split()), "molecule": " ".join(ranking.molecule.name.split())}
    atoms.info = {**names, "site": candidate.sites[0].kind, "predicted_energy": candidate.energy}
    if candidate.flags:
        atoms.info["flags"] = candidate.flags
    return atoms


def file_name(number: int, *names: str) -> str:
    """The number keeps apart slabs of one name."""
    return re.sub(r"[^\w.+-]+", "_", "_".join([f"{number:03d}", *names]))[:120]


def write_best(path: Path, frames: list[Atoms]) -> None:
    """One file of them all, or a POSCAR each if the path has no suffix."""
    if path.suffix:
        return write_structures(path, frames)
    for number, atoms in enumerate(frames):
        name = file_name(number, *(atoms.info[key] for key in ("slab", "molecule", "site")))
        if "flags" in atoms.info:  # a POSCAR has no other place for them
            name += f"_FLAGGED_{'+'.join(words_of(atoms.info['flags']))}"
        with atomic_path(path / f"{name}.vasp") as scratch:
            ase.io.write(scratch, atoms, format="vasp", sort=True)


def collect(
    rankings: Iterable[Ranking], table: Table, structures: Path | None, best: int, plot: Path | None
) -> None:
    """Fills the table, and writes the best structures and the pictures."""
    if structures and structures.suffix:
        format_of(structures)
    if plot:
        from .overview import Overview  # matplotlib is slow to import
        from .site_maps import write_site_maps

        overview = Overview()
    frames = []
    panels: list[Ranking] = []
    flagged_firsts = []
    for number, ranking in enumerate(
        tqdm(rankings, "Screening", unit=" slabs", delay=3, mininterval=2)
    ):
        table.add(ranking)
        frames += [
            as_atoms(ranking, candidate) for candidate in ranking.candidates[:best] if structures
        ]
        if flags := ranking.candidates[0].flags:
            flagged_firsts.append(f"{ranking.molecule.name} on {ranking.surface.slab.id} ({flags})")
        if not plot or math.isnan(ranking.candidates[0].energy):
            continue
        overview.add(ranking)
        if not plot.suffix:
            write_site_maps(
                plot / f"{file_name(number, ranking.surface.slab.id, ranking.molecule.name)}.png",
                [ranking],
            )
        elif len(panels) <= MAX_PANELS:
            panels.append(ranking)
    table.flagged.log()
    if flagged_firsts:
        log.warning("the first choice has flags for %s.", some(flagged_firsts, 4))
    if len(panels) > MAX_PANELS:
        log.warning("%s shows only the first %d; give --plot a folder for all.", plot, MAX_PANELS)
    if plot and panels:
        write_site_maps(plot, panels[:MAX_PANELS])
    if plot and len(overview.surfaces) > 1 and "flags" not in table.optional:
        # a force model's may be total energies
        overview.write(
            plot.with_stem(f"{plot.stem}_overview") if plot.suffix else plot / "overview.png"
        )
    if plot and overview.surfaces:
        log.info("Pictures: %s", plot)
    if structures:
        write_best(structures, frames)
