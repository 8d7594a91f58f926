"""Giving frames their energy, forces and stress, in eV and Å. What a frame lacks is left out of the
loss.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from ase.constraints import FixCartesian, FixScaled
from ase.stress import voigt_6_to_full_3x3_stress

from ...errors import UserError, some
from ...structures.structure import Structure
from ..files import RELAXATION_FORMATS, find_files, takes_any_units
from ..formats.content import format_of
from ..formats.hints import Hints
from ..formats.names import RELAXATION_FIRST
from ..formats.units import IN_EV, agreed_unit, force_factor, stated_units, stress_factor
from ..formats.vasp.output import UNCONVERGED_KEY
from ..reader import Record, raising, read_records

log = logging.getLogger(__name__)

# As ASE, MACE, NequIP, GAP and OC20 write them, in any letter case.
USUAL_KEYS = {
    "energy": ("energy", "ref_energy", "total_energy", "dft_energy", "y"),
    "forces": ("forces", "ref_forces", "force", "ref_force", "dft_forces", "dft_force"),
    "stress": ("stress", "ref_stress", "dft_stress"),
    "virial": ("virial", "virials", "ref_virials", "ref_virial", "dft_virial"),
}
_WEIGHT_KEYS = {  # MACE's, and GPUMD's
    "all": ("config_weight", "weight"),
    "energy": ("config_energy_weight", "energy_weight"),
    "forces": ("config_forces_weight", "config_force_weight", "forces_weight", "force_weight"),
    "stress": ("config_stress_weight", "stress_weight"),
    "virial": ("config_virials_weight", "config_virial_weight", "virials_weight", "virial_weight"),
}
_LARGEST_STRESS = 2.0  # eV/Å³, or 320 GPa, for a typical frame
DOUBT_KEY = "doubt_about_stress"
_STRESS_REMEDY = "`stress_key: none` leaves the stress out"


@dataclass(frozen=True)
class FrameLabeller:
    """A key that is None stands for the usual ones.

    `unit` is that of energies, and per Å of forces.
    """

    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    unit: str | None = None
    allow_unconverged: bool = False
    forces_unit: str | None = None
    stress_unit: str | None = None
    stress_sign: Literal["tension", "pressure"] | None = None  # which of them is positive
    length_unit: str | None = None
    species: tuple[str, ...] = ()
    cell: tuple[float, ...] | None = None
    needs_stress: bool = True  # otherwise a stress that cannot be right is only left out
    total_energies: bool = False  # OC20's frames then keep the energy of slab and gas

    def files(self, sources: Sequence[str]) -> list[Path]:
        return find_files(sources, RELAXATION_FIRST, frames=True)

    def read(self, path: Path) -> Iterator[Structure]:
        return raising(self.records(path))

    def records(self, path: Path) -> list[Record]:
        """As `read`, but a bad record comes as its error."""
        hints = Hints(self.unit, self.length_unit, self.species, self.cell, self.total_energies)
        records = list(read_records(path, True, hints))
        try:
            self._refuse_second_conversion(path)
            if format_of(path) in RELAXATION_FORMATS:
                records = self._converged_steps(path, list(raising(records)))
            labelled = [self._label_or_error(record) for record in records]
            self._check_stresses(
                path, [frame for frame in labelled if isinstance(frame, Structure)]
            )
        except UserError as error:
            return [error]
        return labelled

    def _refuse_second_conversion(self, path: Path) -> None:
        """A code's output comes in eV and Å with ASE's sign, even if the user rightly says that it
        holds others.
        """
        changes = {
            "energy_unit": self.unit not in (None, "eV"),
            "forces_unit": self.forces_unit and force_factor(self.forces_unit, "forces_unit") != 1,
            "stress_unit": self.stress_unit and stress_factor(self.stress_unit, "stress_unit") != 1,
            "stress_sign": self.stress_sign == "pressure",
        }
        if any(changes.values()) and not takes_any_units(path):
            options = " and ".join(name for name, is_changed in changes.items() if is_changed)
            raise UserError(
                f"{path}: its format has units and signs of its own, which are converted. Leave "
                f"out {options}."
            )

    def _label_or_error(self, record: Record) -> Record:
        try:
            return record if isinstance(record, UserError) else self.label(record)
        except UserError as error:
            return error

    def _converged_steps(self, path: Path, frames: list[Structure]) -> list[Record]:
        written = [frame for frame in frames if "forces" in frame.info]
        if not written:
            raise UserError(
                f"{path} holds no forces; VASP writes them at every step with NWRITE = 1 or more."
            )
        kept: list[Record] = [
            f for f in written if self.allow_unconverged or not f.info.get(UNCONVERGED_KEY)
        ]
        if len(kept) < len(written):
            log.warning(
                "%s: skipped %d step(s) that hit NELM; allow_unconverged takes them.",
                path,
                len(written) - len(kept),
            )
        return kept

    def label(self, frame: Structure) -> Structure:
        if self.cell and len(frame.numbers) > 1 and not frame.cell.any():
            raise frame.error(
                'it has no cell, and the option cell is only for CP2K\'s files. Add Lattice="...".'
            )
        stated = stated_units(frame.info)
        energy_factor = IN_EV[agreed_unit(frame.energy_unit, self.unit, frame.source) or "eV"]
        energy = self._numbers(frame, "energy", 1)
        forces = self._numbers(frame, "forces", frame.positions.size)
        weights = {
            kind: _weight(frame, "all") * _weight(frame, kind) for kind in ("energy", "forces")
        }
        unknown = None
        if forces is not None:
            forces = forces.reshape(-1, 3) * self._force_factor(frame, stated, energy_factor)
            unknown = np.isnan(forces).any(1) | zeroed_by_constraints(frame, forces)
        stress, weights["stress"] = (
            self._stress(frame, stated, energy_factor) if frame.pbc.any() else (None, 1.0)
        )
        return replace(
            frame,
            label=None if energy is None else energy_factor * energy.item(),
            forces=None if forces is None else np.nan_to_num(forces),
            stress=stress,
            weights={kind: weight for kind, weight in weights.items() if weight != 1},
            unknown_forces=unknown if unknown is not None and unknown.any() else None,
        )

    def require(self, frame: Structure) -> Structure:
        """A label may be NaN, but a frame with no key for any is a mistake."""
        if any(self.keys_of(frame, kind) for kind in ("energy", "forces")):
            return frame
        raise self.missing(frame, "energy")

    def missing(self, frame: Structure, kind: str) -> UserError:
        if "y_relaxed" in frame.info:
            return frame.error(
                "this is IS2RE data, with no energy and forces of this geometry. Use configs/is2re."
            )
        return frame.error(
            f"it has no {vars(self)[f'{kind}_key'] or kind} (its keys: "
            f"{some(frame.info, 8) or 'none'}). Name them with --dataset.train.{kind}_key, or in "
            f"`convert` with --{kind}-key."
        )

    def keys_of(self, frame: Structure, kind: str) -> list[str]:
        given = vars(self)[f"{kind}_key"]
        if given in frame.info:
            return [given]
        return [
            key
            for key in frame.info
            if key.lower() in ((given.lower(),) if given else USUAL_KEYS[kind])
        ]

    def _force_factor(
        self, frame: Structure, stated: dict[str, str], energy_factor: float
    ) -> float:
        factor = _agreed_factor(
            force_factor, stated.get("forces"), self.forces_unit, frame, "forces"
        )
        if factor is not None:
            return factor
        length = stated.get("length", "Å")
        if (
            frame.energy_unit not in (None, "eV", self.unit)
            or force_factor(f"eV/{length}", frame.source) != 1
        ):
            unit = frame.energy_unit or self.unit or "eV"
            raise frame.error(
                f"its energies are in {unit} and its lengths in {length}, but its forces have no "
                f"unit. Set forces_unit (--forces-unit), such as {unit}/Å or {unit}/bohr."
            )
        return energy_factor

    def _stress(
        self, frame: Structure, stated: dict[str, str], energy_factor: float
    ) -> tuple[np.ndarray | None, float]:
        """With its weight. A virial is minus the stress times the volume."""
        volume = abs(np.linalg.det(frame.cell))
        if not volume or "none" in (self.stress_key, self.virial_key):
            return None, 1.0
        stress = None if self.virial_key else _as_matrix(self._numbers(frame, "stress", 6, 9))
        virial = None if self.stress_key else _as_matrix(self._numbers(frame, "virial", 6, 9))
        weight = _weight(frame, "all") * _weight(
            frame, "stress" if stress is not None else "virial"
        )
        if stress is not None:
            factor = _agreed_factor(
                stress_factor, stated.get("stress"), self.stress_unit, frame, "stress"
            )
            if factor is None and frame.energy_unit not in (None, "eV", self.unit):
                problem = (
                    f"its energies are in {frame.energy_unit}, but its stress has no unit. Set "
                    "stress_unit."
                )
                return self._doubted(frame, stress, problem)
            stress = (
                stress * (factor or energy_factor) * (-1 if self.stress_sign == "pressure" else 1)
            )
        if virial is None:
            return stress, weight
        if "virial" in stated:
            energy_factor = force_factor(f"{stated['virial']}/Å", frame.source)
        of_virial = -virial * energy_factor / volume
        if stress is None:
            return of_virial, weight * _weight(frame, "stress")
        tolerance = 1e-4 + 0.02 * np.abs(stress).max()
        if weight and _weight(frame, "virial") and np.abs(stress - of_virial).max() > tolerance:
            how = " in sign" if np.abs(stress + of_virial).max() < tolerance else ""
            problem = (
                f"its stress and its virial disagree{how}. Choose one with stress_key or "
                "virial_key."
            )
            return self._doubted(frame, stress, problem)
        return stress, weight

    def _doubted(
        self, frame: Structure, stress: np.ndarray, problem: str
    ) -> tuple[np.ndarray, float]:
        if self.needs_stress:
            raise frame.error(f"{problem} {_STRESS_REMEDY}.")
        frame.info[DOUBT_KEY] = problem
        return stress, 0.0

    def _check_stresses(self, path: Path, frames: list[Structure]) -> None:
        has_unit = self.stress_unit or any(
            "stress" in stated_units(frame.info) for frame in frames[:1]
        )
        sizes = [
            np.abs(frame.stress).max()
            for frame in frames
            if frame.stress is not None and frame.weight_of("stress")
        ]
        doubts = [frame.info[DOUBT_KEY] for frame in frames if DOUBT_KEY in frame.info]
        if (
            sizes
            and not has_unit
            and np.median(sizes) > _LARGEST_STRESS
            and format_of(path) in (None, "extxyz", "traj", "db", "lmdb")
        ):
            doubts = [
                f"its stresses of about {np.median(sizes):,.1f} are too large for eV/Å³. Set "
                "stress_unit (--stress-unit), such as GPa or bar, and stress_sign to pressure if "
                "that is positive, as in VASP."
            ]
            if self.needs_stress:
                raise UserError(f"{path}: {doubts[0]} {_STRESS_REMEDY}.")
            for frame in frames:
                frame.weights["stress"] = 0.0
        if doubts:
            log.warning("%s: the stress is not scored, since %s", path, doubts[0])

    def _numbers(self, frame: Structure, kind: str, *sizes: int) -> np.ndarray | None:
        """None also for a label that is NaN. Only forces may be known in part."""
        by_key = {key: _as_numbers(frame, key, sizes) for key in self.keys_of(frame, kind)}
        is_missing = np.all if kind == "forces" else np.any
        usable = {key: values for key, values in by_key.items() if not is_missing(np.isnan(values))}
        if not usable:
            return None
        first, *others = (
            _as_matrix(values) if len(sizes) > 1 else values for values in usable.values()
        )
        if any(not np.allclose(other, first, 0, 1e-5, equal_nan=True) for other in others):
            raise frame.error(
                f"its {' and '.join(usable)} differ; choose one with --dataset.train.{kind}_key."
            )
        return next(iter(usable.values()))


def zeroed_by_constraints(frame: Structure, forces: np.ndarray) -> np.ndarray:
    """ASE writes zero for the force along whatever a constraint holds.

    DFT's own forces are never exactly that.
    """
    zeroed = frame.fixed & (forces == 0).all(1)
    for constraint in frame.constraints:
        if isinstance(constraint, FixCartesian | FixScaled) and np.any(constraint.mask):
            zeroed[constraint.index] |= (forces[constraint.index] == 0).any(-1)
    return zeroed


def _agreed_factor(
    factor_of: Any, stated: str | None, asked: str | None, frame: Structure, kind: str
) -> float | None:
    factors = [factor_of(unit, frame.source) for unit in (stated, asked) if unit]
    if len(factors) == 2 and not np.isclose(*factors):
        raise frame.error(f"its {kind} are in {stated}, but {kind}_unit was given as {asked}.")
    return factors[0] if factors else None


def _weight(frame: Structure, kind: str) -> float:
    for key in frame.info:
        if key.lower().replace("-", "_") in _WEIGHT_KEYS[kind]:
            weight = _as_numbers(frame, key, [1]).item()
            if not weight >= 0:
                raise frame.error(f"its {key} is {weight}, but a weight must be 0 or more.")
            return weight
    return 1.0


def _as_numbers(frame: Structure, key: str, sizes: Sequence[int]) -> np.ndarray:
    given = frame.info[key]
    try:
        values = np.asarray(np.inf if isinstance(given, bool) else given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.inf])
    if np.isinf(values).any() or not (
        values.size in sizes or (values.size == 1 and np.isnan(values[0]))
    ):
        raise frame.error(
            f"its {key} should be {' or '.join(map(str, sizes))} finite number(s), or NaN if "
            "unknown."
        )
    return values


def _as_matrix(values: np.ndarray | None) -> Any:
    """Six numbers are xx, yy, zz, yz, xz and xy, as in ASE."""
    if values is None:
        return None
    return voigt_6_to_full_3x3_stress(values) if values.size == 6 else values.reshape(3, 3)
