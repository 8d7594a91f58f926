"""The options for reading force data, which a config's data set and the commands share."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, field_validator, model_validator

from ...errors import UserError
from ..formats import cp2k
from ..formats.content import format_of
from ..formats.oc20_frames import references_beside
from ..formats.units import force_factor, length_factor, parse_unit, stress_factor
from .frames import FrameLabeller


class FrameOptions(BaseModel):
    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    trajectory_key: str | None = None
    energy_unit: str | None = None
    forces_unit: str | None = None
    length_unit: str | None = None
    stress_unit: str | None = None
    stress_sign: Literal["tension", "pressure"] | None = None
    species: list[str] | None = None
    cell: list[float] | None = None
    allow_unconverged: bool = False
    allow_mixed_states: bool | None = None
    total_energies: bool | None = None

    @field_validator("species", "cell", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        return [] if given.lower() == "none" else re.split(r"[,\s]+", given.strip())

    @model_validator(mode="after")
    def _consistent(self) -> "FrameOptions":
        if self.cell is not None and len(self.cell) not in (0, 3, 9):
            raise ValueError("cell takes three lengths or nine components in Å, or none")
        return self

    def refuse_unused(self, files: Sequence[Path]) -> None:
        """These options say what only some formats leave open."""
        if self.species and not any(format_of(path) in ("mtp", "deepmd") for path in files):
            raise UserError(
                "species is for MTP's and DeePMD's files, but these files name their elements."
            )
        if self.cell is not None and not any(map(cp2k.holds_positions, files)):
            raise UserError("cell is for CP2K's NAME-pos-1.xyz, but there is none.")
        if self.total_energies and not any(map(references_beside, files)):
            raise UserError(
                "total_energies is for OC20's N.extxyz with N.txt beside it, but there is none."
            )

    def labeller(self, needs_stress: bool = True) -> FrameLabeller:
        if self.stress_key and self.virial_key:
            raise UserError("give either stress_key or virial_key.")
        for name, factor_of in (
            ("forces", force_factor),
            ("length", length_factor),
            ("stress", stress_factor),
        ):
            if getattr(self, f"{name}_unit"):
                factor_of(getattr(self, f"{name}_unit"), f"{name}_unit")
        return FrameLabeller(
            energy_key=self.energy_key,
            forces_key=self.forces_key,
            stress_key=self.stress_key,
            virial_key=self.virial_key,
            unit=parse_unit(self.energy_unit, "energy_unit"),
            allow_unconverged=self.allow_unconverged,
            forces_unit=self.forces_unit,
            stress_unit=self.stress_unit,
            stress_sign=self.stress_sign,
            length_unit=self.length_unit,
            species=tuple(self.species or ()),
            cell=None if self.cell is None else tuple(self.cell),
            needs_stress=needs_stress,
            total_energies=bool(self.total_energies),
        )
