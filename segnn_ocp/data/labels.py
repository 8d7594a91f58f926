"""Giving structures their IS2RE labels."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from ..atoms.structure import Structure
from ..errors import DataWarning, UserError, some
from ..storage.text import read_text
from .files import (
    INITIAL_FIRST,
    RELAXATION_FIRST,
    RELAXATION_FORMATS,
    find_files,
    format_by_name,
    system_name,
    uncompressed,
)
from .reader import read_structures
from .records import LABEL_KEY
from .table import normal_name, read_energy_table

log = logging.getLogger(__name__)
TOTAL_ENERGY_HINT = 20.0  # eV; OC20's adsorption energies stay within ±10
_VASP_ENDINGS = {"vasp-out": "General timing", "vasp-xml": "</modeling>"}


@dataclass(frozen=True)
class Labeller:
    """Where labels come from: a table, else a key, else `y_relaxed`, else the end of a relaxation."""

    energy_key: str | None = None
    table: Path | None = None
    trajectory: bool = False
    references: Path | None = None
    reference_keys: Sequence[str] = ()

    def files(self, sources: Sequence[str]) -> list[Path]:
        return find_files(sources, INITIAL_FIRST if self.table else RELAXATION_FIRST)

    def read(self, path: Path) -> Iterator[Structure]:
        """The label stays None where the file has none."""
        structures: Iterable[Structure] = read_structures(path)
        kind = format_by_name(path)
        if self.trajectory or kind in RELAXATION_FORMATS:
            if kind in _VASP_ENDINGS and _VASP_ENDINGS[kind] not in read_text(path)[-20_000:]:
                raise UserError(f"{path} is truncated: VASP did not finish it, so its last energy is no label.")
            structures = [_relaxation(path, list(structures), self.energy_key)]
        elif kind == "traj" and not self.energy_key:
            structures = list(structures)
            if self._is_relaxation(structures):
                log.info("%s: read as one relaxation of %d frames.", path, len(structures))
                structures = [_relaxation(path, structures, None)]
        return map(self.label, structures)

    def label(self, structure: Structure) -> Structure:
        label = structure.label
        if self.table:
            label = _look_up(self._labels, structure)
        elif self.energy_key or label is None:
            label = _energy(structure, self.energy_key or LABEL_KEY)
        if label is not None and self.references:
            label -= self._reference(structure)
        return replace(structure, label=label)

    def require(self, structure: Structure) -> Structure:
        if structure.label is not None:
            return structure
        if self.table:
            raise structure.error(f"it has no label: {self.table} lists {some(self._labels, 3)}, but not its name.")
        numeric = [key for key, value in structure.info.items() if isinstance(value, float)]
        raise structure.error(
            f"it has no label {self.energy_key or LABEL_KEY}{f' (it has {some(numeric)})' if numeric else ''}. "
            "Name one with --energy-key or --labels in convert, or --dataset.train.energy_key in training."
        )

    def _is_relaxation(self, frames: list[Structure]) -> bool:
        same_atoms = all(np.array_equal(frame.numbers, frames[0].numbers) for frame in frames)
        named = any(key in frame.info for frame in frames for key in (LABEL_KEY, "sid", "id", "name"))
        return len(frames) > 1 and same_atoms and not named and "energy" in frames[-1].info

    @cached_property
    def _labels(self) -> dict[str, float]:
        return read_energy_table(self.table, self.energy_key) if self.table else {}

    @cached_property
    def _references(self) -> dict[str, float]:
        return read_energy_table(self.references) if self.references else {}

    def _reference(self, structure: Structure) -> float:
        table = self._references
        if self.reference_keys:
            names = [normal_name(str(group_value(structure, key))) for key in self.reference_keys]
        elif table.keys() <= atomic_numbers.keys():
            names = [chemical_symbols[z] for z in structure.numbers]
        elif (own := _look_up(table, structure)) is not None:
            return own
        else:
            names = [structure.id]
        if missing := sorted(set(names) - table.keys()):
            raise structure.error(f"{self.references} has no reference energy for {some(missing)}.")
        return sum(table[name] for name in names)


def group_value(structure: Structure, key: str) -> object:
    known = {"formula": structure.formula, "file": structure.source, "id": structure.id, **structure.info}
    if key not in known:
        raise structure.error(f"it has no key {key!r}; it has {some(known, 10)}.")
    return known[key]


def _energy(structure: Structure, key: str) -> float | None:
    if key not in structure.info:
        return None
    try:
        return float(np.asarray(structure.info[key], dtype=float).item())
    except ValueError:
        raise structure.error(f"its {key} is {structure.info[key]!r}, not one number.") from None


def _look_up(table: dict[str, float], structure: Structure) -> float | None:
    """The most specific name wins: the longest end of the path, then the id."""
    path = Path(structure.source).absolute()
    names = [structure.id]
    if structure.id == system_name(path):
        whole = [path, uncompressed(path), path.with_name(structure.id)]
        whole += [path.parent] if structure.id == path.parent.name else []
        names = [Path(*p.parts[start:]).as_posix() for p in whole for start in range(len(p.parts))]
    elif structure.index == 0 and "@" not in structure.id:
        names += [structure.source, path.name, system_name(path)]
    return next((table[name] for name in map(normal_name, names) if name in table), None)


def _relaxation(path: Path, frames: list[Structure], energy_key: str | None) -> Structure:
    first, last = frames[0], frames[-1]
    if not np.array_equal(first.numbers, last.numbers):
        raise last.error("its atoms differ from the first frame's, so the file is not one relaxation.")
    identifier = system_name(path) if first.id.endswith("@0") else first.id
    label = _energy(last, energy_key or "energy")
    return replace(first, id=identifier, label=label, relaxed_positions=last.positions, info=first.info | last.info)


def warn_if_total_energies(labels: np.ndarray, source: str) -> None:
    if len(labels) and (typical := float(np.median(np.abs(labels)))) > TOTAL_ENERGY_HINT:
        message = (
            f"{source}: labels of about {typical:,.0f} eV look like total energies. IS2RE models learn adsorption "
            "energies: subtract slab and gas references (segnn-ocp convert --references)."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
