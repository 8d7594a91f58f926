"""Scores a model through `predict`, on other groups' data and on what its recipe holds out."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc111

from segnn_ocp.structures.seats.sizes import UNSTRAINED
from segnn_ocp.structures.structure import ADSORBATE

from ..commands import data_and_model, rows_of
from .sources import KNOWN, WITH_FEW_DATA, records_of
from .surfaces import read_frames

CHECKS = (
    "skins_OH",
    "random_alloys_O_OH",
    "random_alloys_CO",
    "single_atoms_H_CO",
    "intermetallics_H_OH",
    "coverage_Pt_Pd",
    "gold_facets_CO",
    "pure_COOH_CO",
)
_HELD_OUT = ("strain_ligand", "steps", "cathub_co2r", "wwl_complex")
_LATE_METALS = ("Pt", "Pd", "Rh", "Ir", "Ru", "Os", "Cu", "Ag", "Au", "Ni", "Co", "Fe")
_STAYED = 0.5  # Å to the side


class Row(NamedTuple):
    """Its energies are for one molecule, in eV."""

    info: dict
    predicted: float
    label: float
    error: float  # less the median error of its adsorbate
    width: float
    flags: str


def scored(model: str, frames: list[Atoms]) -> list[Row]:
    """Each frame has its `adsorbate` and its `y_relaxed`."""
    frames = [atoms for atoms in frames if atoms.info["adsorbate"] in (*KNOWN, *WITH_FEW_DATA)]
    rows = []
    for atoms, cells in zip(frames, rows_of("predict", model, frames), strict=True):
        energies = (
            float(cells["energy_eV"]),
            atoms.info["y_relaxed"],
            float(cells["uncertainty_eV"]),
        )
        predicted, label, width = np.divide(energies, atoms.info.get("n_adsorbates", 1))
        rows.append(Row(atoms.info, predicted, label, predicted - label, width, cells["flags"]))
    if unanswered := sum(np.isnan(row.predicted) for row in rows):
        print(f"{unanswered} of the next rows have no energy, and are left out.")
    rows = [row for row in rows if np.isfinite(row.predicted)]
    medians = {
        adsorbate: float(np.median([row.error for row in alike]))
        for adsorbate, alike in _grouped(rows, lambda info: info["adsorbate"]).items()
    }
    return [row._replace(error=row.error - medians[row.info["adsorbate"]]) for row in rows]


def _grouped(rows: list[Row], key: Callable[[dict], object]) -> dict[object, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row.info)].append(row)
    return groups


def show(title: str, rows: list[Row]) -> None:
    def mae(some: list[Row]) -> str:
        return f"{np.mean([abs(row.error) for row in some]):.3f}" if some else "    -"

    plain = [row for row in rows if not row.flags]
    flagged = [row for row in rows if row.flags]
    covered = sum(abs(row.error) <= row.width for row in plain) / max(len(plain), 1)
    print(
        f"{title:<30}{len(rows):>5} rows  MAE {mae(rows)}  "
        f"flagged {len(flagged) / len(rows):>4.0%} with {mae(flagged)}  "
        f"others {mae(plain)}, of which the interval covers {covered:.0%}"
    )


def show_set(title: str, rows: list[Row]) -> None:
    show(title, rows)
    by_adsorbate = _grouped(rows, lambda info: info["adsorbate"])
    for adsorbate, alike in by_adsorbate.items() if len(by_adsorbate) > 1 else ():
        show(f"  {adsorbate}", alike)


def show_shifts(rows: list[Row]) -> None:
    """Of skins, whose names list their layers from the top."""
    shifts = []
    by_top_layer = _grouped(rows, lambda info: (info["surface"].split("/")[0], info["site"]))
    for alike in by_top_layer.values():
        energies = np.array([(row.predicted, row.label) for row in alike])
        shifts += list(energies - energies.mean(0))
    correlation = np.corrcoef(np.transpose(shifts))[0, 1]
    print(f"  The shifts under one top layer correlate by {correlation:.2f}.")


def show_steps(rows: list[Row]) -> None:
    """From one count of atoms in the cell to the next."""
    errors = []
    series = _grouped(rows, lambda info: (info["adsorbate"], info["surface"], info["site"]))
    for name, alike in series.items():
        by_count = {row.info["n_adsorbates"]: np.array([row.predicted, row.label]) for row in alike}
        steps = np.array([by_count[n] - by_count[n - 1] for n in by_count if n - 1 in by_count])
        errors += list(np.abs(steps[:, 0] - steps[:, 1]))
        if name == ("O", "Pt_111_2x2", "fcc"):
            print(
                f"  O on Pt has the steps {steps[:, 0].round(2)}, and DFT {steps[:, 1].round(2)}."
            )
    print(f"  The steps in the energy of an atom are off by {np.mean(errors):.3f} eV.")


def show_strain(model: str) -> None:
    frames = []
    for metal in _LATE_METALS:
        for stretch in (0.98, 1.02):
            atoms = fcc111(metal, (3, 3, 4), a=UNSTRAINED[metal], vacuum=8.0)
            add_adsorbate(atoms, "O", 1.3, "fcc")
            atoms.set_cell(atoms.cell.array * [stretch, stretch, 1], scale_atoms=True)
            frames.append(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc))
    energies = [float(row["energy_eV"]) for row in rows_of("predict", model, frames)]
    slopes = np.diff(np.reshape(energies, (-1, 2)))[:, 0] / 4
    by_metal = ", ".join(f"{m} {slope:+.3f}" for m, slope in zip(_LATE_METALS, slopes, strict=True))
    print(f"O on (111), in eV for each 1% of tension: {by_metal}")


def held_out_frames(data: Path, source: str) -> list[Atoms]:
    frames = []
    for record in (record for records in records_of(data, source, "val") for record in records):
        frames.append(record.structure.to_atoms())
        frames[-1].info = {
            "adsorbate": record.adsorbates[0],
            "surface": record.structure.id,
            "y_relaxed": record.energy,
        }
    return frames


def high_entropy_frames(path: Path) -> list[Atoms]:
    """Those whose adsorbate stayed on its site."""
    frames = []
    for atoms in ase.io.read(path, ":"):
        is_adsorbate = atoms.get_tags() == ADSORBATE
        atoms.info["adsorbate"] = atoms[is_adsorbate].get_chemical_formula()
        move = (atoms.arrays["pos_relaxed"] - atoms.positions)[is_adsorbate][0]
        frames += [atoms] * bool(np.hypot(*move[:2]) < _STAYED)
    return frames


def main() -> None:
    arguments = data_and_model(__doc__)
    for name in CHECKS:
        frames = read_frames(arguments.data / f"surfaces/checks/{name}.extxyz.gz")
        rows = scored(arguments.model, frames)
        show_set(name, rows)
        if name == "skins_OH":
            show_shifts(rows)
        if name == "coverage_Pt_Pd":
            show_steps(rows)
    frames = high_entropy_frames(arguments.data / "alloy/val.extxyz")
    show_set("alloy", scored(arguments.model, frames))
    for source in _HELD_OUT:
        rows = scored(arguments.model, held_out_frames(arguments.data, source))
        show_set(f"held out of {source}", rows)
        if on_steps := [row for row in rows if "_211" in row.info["surface"]]:
            show("  (211)", on_steps)
    show_strain(arguments.model)


if __name__ == "__main__":
    main()
