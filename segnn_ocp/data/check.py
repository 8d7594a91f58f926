"""A summary of a data set, with its bad records named."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from tqdm import tqdm

from ..atoms.neighbors import check_geometry
from ..atoms.structure import Structure
from ..errors import UserError, some
from .files import format_by_name
from .labels import Labeller, warn_if_total_energies
from .lmdb_file import LmdbFile


@dataclass
class Summary:
    sizes: list[int] = field(default_factory=list)
    labels: list[float] = field(default_factory=list)
    elements: set[int] = field(default_factory=set)
    ids: Counter[str] = field(default_factory=Counter)
    unlabelled: list[str] = field(default_factory=list)
    tagged: int = 0
    relaxed: int = 0
    problems: list[str] = field(default_factory=list)

    def add(self, structure: Structure) -> None:
        self.sizes.append(len(structure.numbers))
        self.elements.update(structure.numbers.tolist())
        self.ids[structure.id] += 1
        self.tagged += bool(structure.tags.any())
        self.relaxed += structure.relaxed_positions is not None
        if structure.label is None:
            self.unlabelled.append(str(structure.error("it has no label, though other records do.")))
        else:
            self.labels.append(structure.label)

    def rows(self) -> dict[str, str]:
        sizes, labels = np.array(self.sizes or [0]), np.array(self.labels)
        statistics = "none"
        if len(labels):
            statistics = (
                f"{len(labels):,}, in eV: mean {labels.mean():.4f}, deviation {labels.std():.4f}, "
                f"median {np.median(labels):.4f}, from {labels.min():.4f} to {labels.max():.4f}"
            )
        return {
            "systems": f"{len(self.sizes):,}",
            "atoms": f"{sizes.sum():,} in all, {sizes.min()} to {sizes.max()} per system, mean {sizes.mean():.1f}",
            "elements": f"{len(self.elements)}: {' '.join(chemical_symbols[z] for z in sorted(self.elements))}",
            "labels": statistics,
            "with tags": f"{self.tagged:,}",
            "with relaxed positions": f"{self.relaxed:,}",
            "repeated ids": some(name for name, count in self.ids.items() if count > 1) or "none",
            "bad records": f"{len(self.problems):,}",
        }


def summarise(sources: Sequence[str], labeller: Labeller) -> Summary:
    summary = Summary()
    records = (record for path in labeller.files(sources) for record in _records(path, labeller))
    for record in tqdm(records, "Checking", unit=" systems", delay=2, mininterval=2):
        try:
            if isinstance(record, UserError):
                raise record
            check_geometry(record)
            summary.add(record)
        except UserError as error:
            summary.problems.append(str(error))
    if summary.labels:
        summary.problems += summary.unlabelled
    warn_if_total_energies(np.array(summary.labels), some(sources, 1))
    return summary


def _records(path: Path, labeller: Labeller) -> Iterator[Structure | UserError]:
    """An LMDB can be read past a bad record; a text file cannot."""
    try:
        if format_by_name(path) != "lmdb":
            yield from labeller.read(path)
            return
        records = LmdbFile(path)
        for index in range(len(records)):
            try:
                yield labeller.label(records[index])
            except UserError as error:
                yield error
    except UserError as error:
        yield error
