"""Predictions as rows of a CSV, as frames of an extxyz file, and as arrays."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..data.forces.frames import FrameLabeller
from ..errors import UserError
from ..inference.predictor import Prediction, Predictor
from ..storage.extxyz import frame_text
from ..storage.text import csv_text, spreadsheet_text
from ..structures.structure import Structure
from ..trust.extrapolation import GRADES

NAME_TITLES = ("source", "index", "id", "formula")
TRUST_TITLES = ("uncertainty_eV", "flags")
GRADE_TITLE = "max_extrapolation_grade"


def names_of(structure: Structure) -> list[Any]:
    return [
        spreadsheet_text(structure.source),
        structure.index,
        spreadsheet_text(structure.id),
        structure.formula,
    ]


def unit_suffix(unit: str) -> str:
    """Such as `_bohr3` for bohr³, and `_cal_per_mol_K` for cal/(mol K)."""
    plain = unicodedata.normalize("NFKC", unit).replace("Å", "A").replace("−", "-")
    return "".join(
        f"_{word}" for word in re.findall(r"[\w%-]+", plain.replace("/", " per ").replace("^", ""))
    )


class PredictionTable:
    """A column for each target of a whole structure, or three for a vector, and for an ensemble its
    spread.
    """

    def __init__(self, predictor: Predictor, stream: IO[str]) -> None:
        self.stream = stream
        self.titles: list[str] | None = list(NAME_TITLES)
        self.results: list[str] = []
        for name, target in predictor.targets.items():
            if target.level == "atom" or name == "stress":
                continue
            has_unit = name == "energy" or all(m.model.unit_in_columns for m in predictor.members)
            unit = unit_suffix(target.unit) if has_unit else ""
            axes = [""] if target.type == "scalar" else ["_x", "_y", "_z"]
            self.results.append(name)
            self.titles += [name + axis + unit for axis in axes]
            if predictor.is_ensemble:
                self.results.append(f"{name}_spread")
                self.titles.append(f"{name}_spread{unit}")
        self.has_force_spread = predictor.is_ensemble and predictor.has_forces
        if self.has_force_spread:
            self.titles.append("max_force_spread_eV_per_A")
        self.has_trust = predictor.has_trust
        if self.has_trust:
            self.titles += TRUST_TITLES
        elif predictor.grading:
            self.titles += [GRADE_TITLE, "flags"]
        elif predictor.flags_molecules:
            self.titles.append("flags")

    def add(self, prediction: Prediction) -> None:
        if self.titles:  # only now, so that an early error leaves the output empty
            self.stream.write(csv_text([self.titles]))
            self.titles = None
        values = [value for name in self.results for value in np.ravel(prediction.results[name])]
        if self.has_force_spread:
            values.append(prediction.results["forces_spread"].max())
        results = prediction.results
        trust = []
        if self.has_trust:
            trust = trust_cells(results["uncertainty"], results["flags"])
        elif GRADES in results:
            trust = [grade_cell(prediction), results["flags"]]
        elif "flags" in results:
            trust = [results["flags"]]
        row = [*names_of(prediction.structure), *map(_as_text, values), *trust]
        self.stream.write(csv_text([row]))
        self.stream.flush()


def trust_cells(uncertainty: float | None, flags: str) -> list[str]:
    """The first is empty for a checkpoint that was not calibrated."""
    return ["" if uncertainty is None or np.isnan(uncertainty) else f"{uncertainty:.4f}", flags]


def grade_cell(prediction: Prediction) -> str:
    """It is empty for a checkpoint that has no grades."""
    return f"{prediction.results[GRADES].max():.2f}" if GRADES in prediction.results else ""


def _as_text(value: float) -> str:
    """Six decimals, unless a target's unit makes its values so small that these would hide them."""
    return f"{value:.6f}" if abs(value) >= 1e-3 or value == 0 else f"{value:.6g}"


def write_frame(file: IO[str], prediction: Prediction, predictor: Predictor, relaxed: bool) -> None:
    """With every target under its own name.

    An energy that belongs to another geometry is only `predicted_energy`.
    """
    atoms = prediction.structure.to_atoms()
    results = prediction.results
    atoms.info = {"sid": prediction.structure.id}
    if predictor.target:
        atoms.info[f"predicted_{predictor.target}"] = prediction.value
    if predictor.has_trust and np.isfinite(results["uncertainty"]):
        atoms.info["uncertainty"] = results["uncertainty"]
    if results.get("flags"):
        atoms.info["flags"] = results["flags"]
    if GRADES in results:
        atoms.arrays[GRADES] = results[GRADES]
    if relaxed:
        atoms.positions = prediction.relaxed_positions
    if predictor.has_forces:
        _keep_labels(prediction.structure, atoms)
        atoms.calc = SinglePointCalculator(
            atoms, energy=prediction.value, forces=prediction.forces, stress=prediction.stress
        )
    for name, target in predictor.targets.items():
        place = atoms.arrays if target.level == "atom" else atoms.info
        if name in predictor.members[0].model.targets or name not in ("energy", "forces", "stress"):
            place[name] = results[name]
        if f"{name}_spread" in results:
            place[f"{name}_spread"] = results[f"{name}_spread"]
    file.write(frame_text(atoms))


def _keep_labels(frame: Structure, atoms: Atoms) -> None:
    """The input's labels stay beside the predictions, as `REF_energy` and so on in eV and Å."""
    for key, value in frame.info.items():
        if key.lower().startswith(("ref_", "dft_", "config_")) and not frame.energy_unit:
            is_per_atom = np.shape(value)[:1] == (len(atoms),) and not re.search(
                "stress|virial", key.lower()
            )
            (atoms.arrays if is_per_atom else atoms.info)[key] = value
    with suppress(UserError):  # labels that training would ask about stay as they are
        labelled = FrameLabeller().label(frame)
        stress = None if labelled.stress is None else labelled.stress.ravel()
        for name, value in (
            ("energy", labelled.label),
            ("forces", labelled.forces),
            ("stress", stress),
        ):
            place = atoms.arrays if name == "forces" else atoms.info
            if value is not None:
                place.setdefault(f"REF_{name}", value)


def as_arrays(predictions: Sequence[Prediction], predictor: Predictor) -> dict[str, Any]:
    """An array with a row per structure, or a list of each structure's array with a row
    per atom.
    """
    arrays: dict[str, Any] = {}
    for name in predictions[0].results:
        if name != "stress":
            values = [prediction.results[name] for prediction in predictions]
            arrays[name] = values if predictor.is_per_atom(name) else np.array(values)
    if predictor.has_stress:
        arrays["stress"] = np.array(
            [p.results.get("stress", np.full(6, np.nan)) for p in predictions]
        )
    for name in NAME_TITLES:
        arrays[name] = np.array([getattr(prediction.structure, name) for prediction in predictions])
    return arrays
