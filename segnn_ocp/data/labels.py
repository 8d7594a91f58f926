"""Giving structures their IS2RE labels."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from ..errors import DataWarning, UserError, some
from ..storage.text import read_text
from ..structures.structure import Structure
from .files import RELAXATION_FORMATS, find_files, takes_any_units
from .formats import espresso
from .formats.content import format_of
from .formats.names import (
    INITIAL_FIRST,
    RELAXATION_FIRST,
    system_name,
    uncompressed,
)
from .formats.records import LABEL_KEY
from .formats.table import normal_name, read_energies_and_unit
from .formats.units import IN_EV, agreed_unit, unit_named_in
from .formats.vasp.job import fault_of, is_single_point, read_job
from .reader import Record, as_records, in_electronvolts, parsing, raising, read_records

log = logging.getLogger(__name__)
TOTAL_ENERGY_HINT = 20.0  # eV; OC20's adsorption energies stay within ±10


@dataclass(frozen=True)
class Labeller:
    """Where labels come from: a table, else a key, else `y_relaxed`, else the end of a
    relaxation.
    """

    energy_key: str | None = None
    table: Path | None = None
    trajectory: bool = False
    references: Path | None = None
    reference_keys: Sequence[str] = ()
    unit: str | None = None  # of labels and references, where their files name none
    allow_unconverged: bool = False
    _announced: list[Path] = field(default_factory=list, init=False, repr=False, compare=False)

    def files(self, sources: Sequence[str]) -> list[Path]:
        return find_files(sources, INITIAL_FIRST if self.table else RELAXATION_FIRST)

    def read(self, path: Path) -> Iterator[Structure]:
        """The label stays None where the file has none."""
        return raising(self.records(path))

    def records(self, path: Path) -> Iterator[Record]:
        """As `read`, but a bad record comes as its error."""
        if self.table or self.references:
            _ = self._labels, self._references  # a bad table is no fault of a record
        try:
            for record in self._unlabelled(path):
                try:
                    yield record if isinstance(record, UserError) else self.label(record)
                except UserError as error:
                    yield error
        except UserError as error:
            yield error

    def _unlabelled(self, path: Path) -> Iterable[Record]:
        kind = format_of(path)
        if kind in RELAXATION_FORMATS:
            return [self._vasp_job(path)]
        is_asked_for_frames = (self.energy_key or self.table) and not self.trajectory
        if kind == "espresso-out" and not is_asked_for_frames:
            return [self._espresso_job(path)]
        if self.energy_key and not self.trajectory:
            return _warning_of_a_single_point(path)
        if not self.trajectory and kind != "traj":
            return read_records(path)
        frames = list(raising(read_records(path)))
        if not self.trajectory:
            if not self._is_relaxation(frames):
                return frames
            if not self._announced:
                self._announced.append(path)
                log.info(
                    "%s: read as one relaxation of %d frames, as is every such .traj file.",
                    path,
                    len(frames),
                )
        relaxation = _relaxation(path, frames, self.energy_key)
        if relaxation.label is not None and np.array_equal(
            frames[0].positions, frames[-1].positions
        ):
            warn_of_single_points()
        return [relaxation]

    def _vasp_job(self, path: Path) -> Structure:
        with parsing(path):
            job = read_job(path)
        if not job.finished:
            raise UserError(
                f"{path} is truncated: VASP did not finish it, so its last energy is no label."
            )
        if fault := fault_of(job):
            self._accept(path, fault)
        elif is_single_point(job):
            warn_of_single_points()
        frames = list(raising(as_records(path, in_electronvolts(job.frames))))
        frames[-1].info.update(job.energies[-1])
        structure = _relaxation(path, frames, self.energy_key)
        return (
            structure
            if job.has_last_positions and not fault
            else replace(structure, relaxed_positions=None)
        )

    def _espresso_job(self, path: Path) -> Structure:
        text = read_text(path)
        if not espresso.is_finished(text):
            raise UserError(
                f"{path} is truncated: pw.x did not finish it, so its last energy is no label."
            )
        if fault := espresso.fault_of(text):
            self._accept(path, fault)
        elif espresso.is_single_point(text):
            warn_of_single_points()
        frames = list(raising(read_records(path)))
        structure = replace(_relaxation(path, frames, self.energy_key), fixed=frames[-1].fixed)
        return replace(structure, relaxed_positions=None) if fault else structure

    def _accept(self, path: Path, fault: str) -> None:
        if not (self.allow_unconverged or self.table):
            raise UserError(
                f"{path}: {fault}. To take its last energy anyway, give --allow-unconverged "
                "(in training dataset.train.allow_unconverged)."
            )
        log.warning("%s: %s.", path, fault)

    def label(self, structure: Structure) -> Structure:
        key = self.energy_key or LABEL_KEY
        if self.table:
            label = _look_up(self._labels[0], structure)
            unit = self._labels[1]
        else:
            label = (
                _energy(structure, key)
                if self.energy_key or structure.label is None
                else structure.label
            )
            unit = agreed_unit(
                structure.energy_unit or unit_named_in(key), self.unit, structure.source
            )
            label = None if label is None else label * IN_EV[unit or "eV"]
        if label is not None and self.references:
            if unit not in (None, "eV") and self._references[1] is None:
                raise structure.error(
                    f"its energy is in {unit}, and {self.references} names no unit. Put it in the "
                    "header, as in E (eV)."
                )
            label -= self._reference(structure)
        return replace(structure, label=label)

    def require(self, structure: Structure) -> Structure:
        if structure.label is not None:
            return structure
        if self.table:
            raise structure.error(
                f"it has no label: {self.table} lists {some(self._labels[0], 3)}, but not its name."
            )
        numeric = [key for key, value in structure.info.items() if isinstance(value, float)]
        raise structure.error(
            "it has no label "
            f"{self.energy_key or LABEL_KEY}{f' (it has {some(numeric)})' if numeric else ''}. "
            "Name one with --energy-key or --labels in convert, or --dataset.train.energy_key in "
            "training."
        )

    def _is_relaxation(self, frames: list[Structure]) -> bool:
        same_atoms = all(np.array_equal(frame.numbers, frames[0].numbers) for frame in frames)
        named = any(
            key in frame.info for frame in frames for key in (LABEL_KEY, "sid", "id", "name")
        )
        return len(frames) > 1 and same_atoms and not named and "energy" in frames[-1].info

    @cached_property
    def _labels(self) -> tuple[dict[str, float], str | None]:
        return (
            read_energies_and_unit(self.table, self.energy_key, self.unit)
            if self.table
            else ({}, None)
        )

    @cached_property
    def _references(self) -> tuple[dict[str, float], str | None]:
        if self.references is None:
            return {}, None
        energies, stated = read_energies_and_unit(self.references, None, None)
        return (
            (energies, stated)
            if stated
            else read_energies_and_unit(self.references, None, self.unit)
        )

    def _reference(self, structure: Structure) -> float:
        table = self._references[0]
        if self.reference_keys:
            names = [normal_name(str(group_value(structure, key))) for key in self.reference_keys]
        elif table.keys() <= atomic_numbers.keys():
            names = [chemical_symbols[z] for z in structure.numbers]
        elif (listed := _look_up(table, structure)) is not None:
            return listed
        else:
            names = [structure.id]
        if missing := sorted(set(names) - table.keys()):
            raise structure.error(f"{self.references} has no reference energy for {some(missing)}.")
        return sum(table[name] for name in names)


def _warning_of_a_single_point(path: Path) -> Iterator[Record]:
    """A file's records. One alone, with a code's results, is no relaxation."""
    records = read_records(path)
    head = list(islice(records, 2))
    if len(head) == 1 and isinstance(only := head[0], Structure) and "energy" in only.info:
        is_computed = "forces" in only.info or not takes_any_units(path)
        if is_computed and only.relaxed_positions is None:
            warn_of_single_points()
    return chain(head, records)


def warn_of_single_points() -> None:
    """From this one place, so that it is said once."""
    message = (
        "some jobs are single points, or hold only one geometry, so their geometry is taken for "
        "the initial one."
    )
    warnings.warn(message, DataWarning, stacklevel=1)


def group_value(structure: Structure, key: str) -> object:
    known = {
        "formula": structure.formula,
        "file": structure.source,
        "id": structure.id,
        **structure.info,
    }
    if key not in known:
        raise structure.error(f"it has no key {key!r}; it has {some(known, 10)}.")
    return known[key]


def _energy(structure: Structure, key: str) -> float | None:
    if key not in structure.info:
        return None
    try:
        if isinstance(structure.info[key], bool):  # ASE's reading of a word without "="
            raise ValueError
        return float(np.asarray(structure.info[key], dtype=float).item())
    except ValueError:
        raise structure.error(f"its {key} is {structure.info[key]!r}, not one number.") from None


def _look_up(table: dict[str, float], structure: Structure) -> float | None:
    """The most specific name wins: the longest end of the path, then the id."""
    path = Path(structure.source).absolute()
    names = [structure.id, *structure.aliases]
    if structure.id == system_name(path):
        whole = [path, uncompressed(path), path.with_name(structure.id)]
        whole += [path.parent] if structure.id == path.parent.name else []
        names = [Path(*p.parts[start:]).as_posix() for p in whole for start in range(len(p.parts))]
    elif structure.index == 0 and "@" not in structure.id:
        names += [structure.source, path.name, system_name(path)]
    return next((table[name] for name in map(normal_name, names) if name in table), None)


def _relaxation(path: Path, frames: list[Structure], energy_key: str | None) -> Structure:
    first = frames[0]
    last = frames[-1]
    if not np.array_equal(first.numbers, last.numbers):
        raise last.error(
            "its atoms differ from the first frame's, so the file is not one relaxation."
        )
    identifier = system_name(path) if first.id.endswith("@0") else first.id
    label = _energy(last, energy_key or "energy")
    return replace(
        first,
        id=identifier,
        label=label,
        relaxed_positions=last.positions,
        info=first.info | last.info,
    )


def warn_if_total_energies(labels: np.ndarray, source: str) -> None:
    if len(labels) and (typical := float(np.median(np.abs(labels)))) > TOTAL_ENERGY_HINT:
        message = (
            f"{source}: labels of about {typical:,.0f} eV look like total energies. IS2RE models "
            "learn adsorption energies: `segnn-ocp convert --adsorption-energies` makes those. "
            "Or fit element references."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
