"""Screening from files and names, and its table, structures and pictures."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import ase.io
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from tqdm import tqdm

from ..atoms.neighbors import wrap_offsets
from ..atoms.predictor import Predictor
from ..atoms.screening import Candidate, Molecule, Ranking, molecule_named, rank_sites
from ..atoms.structure import Structure
from ..data.files import find_files, system_name
from ..data.reader import read_structures
from ..errors import UserError
from ..storage.atomic import atomic_path
from ..storage.text import spreadsheet_text
from .relaxed import format_of, write_structures

log = logging.getLogger(__name__)
MAX_PANELS = 12
Source: TypeAlias = str | Path | Atoms


def screen(
    checkpoint: str | Path | Sequence[str | Path],
    slabs: Source | Iterable[Source],
    molecules: Source | Sequence[Source],
    device: str | None = None,
    **options: Any,
) -> Iterator[Ranking]:
    """Rank the adsorption sites of each slab for each molecule, as `segnn-ocp screen` does.

    Args:
        checkpoint: a file, or several as an ensemble.
        slabs: files, folders or `Atoms`.
        molecules: names such as "NO", files or `Atoms`.
        options: `binding_atoms`, `orientations`, `tilts`, `kinds`, `height`, `face` and `batch_atoms`.
    """
    predictor = Predictor([checkpoint] if isinstance(checkpoint, str | Path) else checkpoint, device)
    return rank_sites(predictor, read_slabs(_listed(slabs)), list(map(read_molecule, _listed(molecules))), **options)


def _listed(sources: Any) -> Iterable[Source]:
    return [sources] if isinstance(sources, str | Path | Atoms) else sources


def read_slabs(sources: Iterable[Source]) -> Iterator[Structure]:
    for number, source in enumerate(sources):
        if isinstance(source, Atoms):
            yield Structure.from_atoms(source, source="Atoms", index=number, id=str(source.info.get("sid", number)))
        else:
            yield from (slab for path in find_files([str(source)]) for slab in read_structures(path, frames=True))


def read_molecule(source: Source) -> Molecule:
    if isinstance(source, Atoms):
        name, found = source.get_chemical_formula(), [Structure.from_atoms(source)]
    elif Path(source).is_file():
        name, found = system_name(Path(source)), list(read_structures(Path(source)))
    else:
        return molecule_named(str(source))
    if len(found) != 1:
        raise UserError(f"{source} holds {len(found)} structures, but a molecule's file must hold one.")
    found[0].check()
    return Molecule(name, found[0].numbers, _in_one_piece(found[0]))


def _in_one_piece(molecule: Structure) -> np.ndarray:
    """A periodic box may cut it. Each atom goes to its image nearest to those that are placed."""
    positions, placed = molecule.positions.copy(), [0]
    while rest := [atom for atom in range(len(positions)) if atom not in placed]:
        offsets = wrap_offsets(molecule, (positions[rest][:, None] - positions[placed]).reshape(-1, 3))
        atom, anchor = divmod(best := int(np.linalg.norm(offsets, axis=1).argmin()), len(placed))
        positions[rest[atom]] = positions[placed[anchor]] + offsets[best]
        placed.append(rest[atom])
    return positions


class Table:
    """The rows of all rankings, lowest energy first."""

    def __init__(self, spread: bool, flags: bool) -> None:
        self.optional = ["energy_spread_eV"] * spread + ["flags"] * flags
        self.rows: list[tuple[float, dict[str, Any]]] = []

    def add(self, ranking: Ranking) -> None:
        slab, molecule = ranking.surface.slab, ranking.molecule
        for c in ranking.candidates:
            row: dict[str, Any] = {
                "slab": spreadsheet_text(slab.id),
                "molecule": spreadsheet_text(molecule.name),
                "site": c.sites[0].kind,
                "neighbours": ranking.surface.neighbours(c.sites[0]),
                **{axis: f"{value:.4f}" for axis, value in zip("xyz", c.position.tolist(), strict=True)},
                "energy_eV": f"{c.energy:.6f}",
            }
            optional = {"energy_spread_eV": f"{c.spread:.6f}", "flags": c.flags}
            row |= {name: optional[name] for name in self.optional}
            row["binding_atom"] = f"{chemical_symbols[molecule.numbers[c.pose.binding_atom]]}{c.pose.binding_atom}"
            row |= {"tilt": f"{c.pose.tilt:g}", "turn": f"{c.pose.turn:g}", "equivalent_sites": len(c.sites)}
            self.rows.append((c.energy, row | {"source": spreadsheet_text(slab.source), "index": slab.index}))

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
        with atomic_path(path / f"{name}.vasp") as scratch:
            ase.io.write(scratch, atoms, format="vasp", sort=True)


def collect(rankings: Iterable[Ranking], table: Table, structures: Path | None, best: int, plot: Path | None) -> None:
    """Fills the table, and writes the best structures and the pictures."""
    if structures and structures.suffix:
        format_of(structures)
    if plot:
        from .site_maps import write_site_maps  # matplotlib is slow to import

    frames, panels = [], []
    for number, ranking in enumerate(tqdm(rankings, "Screening", unit=" slabs", delay=3, mininterval=2)):
        table.add(ranking)
        frames += [as_atoms(ranking, candidate) for candidate in ranking.candidates[:best] if structures]
        if plot and not plot.suffix:
            write_site_maps(
                plot / f"{file_name(number, ranking.surface.slab.id, ranking.molecule.name)}.png", [ranking]
            )
        elif plot and number < MAX_PANELS:
            panels.append(ranking)
        elif plot and number == MAX_PANELS:
            log.warning("%s shows only the first %d; give --plot a folder for all.", plot, MAX_PANELS)
    if plot and panels:
        write_site_maps(plot, panels)
    if structures:
        write_best(structures, frames)
