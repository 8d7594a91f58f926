"""What the library takes as structures: `Atoms`, files, folders and glob patterns, alone or in a
list.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from ase import Atoms

from ..errors import UserError
from ..storage.atomic import atomic_path
from ..structures.roles import Selection, checked_selection
from ..structures.structure import ID_KEYS, Structure, as_structure
from .files import find_files
from .reader import Record, raising, read_records

_MOST_COMPANIONS = 2_000

Source: TypeAlias = str | Path | Atoms
Sources: TypeAlias = Source | Iterable[Source]


def listed(sources: Any) -> Iterable[Source]:
    if isinstance(sources, str | os.PathLike | Atoms):
        return [sources]
    if not isinstance(sources, Iterable):
        raise UserError(f"expected Atoms, a path or a list of them, not {type(sources).__name__}.")
    return sources


def files_and_structures(sources: Sources) -> Iterator[Path | Structure]:
    """Folders and patterns become their files, which are not read yet."""
    for index, source in enumerate(listed(sources)):
        if isinstance(source, str | os.PathLike):
            yield from find_files([os.fspath(source)])
        else:
            yield as_structure(source, index)


def records_of(source: Path | Structure, frames: bool) -> Iterable[Record]:
    return read_records(source, frames) if isinstance(source, Path) else [source]


class Companions:
    """The first structures of some sources. They are read only if one of them needs the others."""

    def __init__(self, sources: Sequence[Path | Structure]) -> None:
        self._sources = sources

    @cached_property
    def _structures(self) -> list[Structure]:
        records = (
            record for source in self._sources for record in records_of(source, frames=False)
        )
        return [
            record for record in islice(records, _MOST_COMPANIONS) if isinstance(record, Structure)
        ]

    def __iter__(self) -> Iterator[Structure]:
        return iter(self._structures)


def chosen_adsorbate(
    adsorbate: Any, slab: Sources | None, trust_tags: bool = False
) -> Selection | None:
    """From a user's three options, which exclude each other."""
    if slab is None:
        return checked_selection(adsorbate, trust_tags)
    if adsorbate is not None or trust_tags:
        raise UserError(
            "give only one of slab, adsorbate and trust_tags (--slab, --adsorbate and "
            "--trust-tags)."
        )
    slabs = tuple(
        bare
        for source in files_and_structures(slab)
        for bare in raising(records_of(source, frames=True))
    )
    if not slabs:
        raise UserError("slab holds no structure.")
    for bare in slabs:
        bare.check()
    return Selection(slabs=slabs)


def files_of_slabs(adsorbate: Any) -> list[str]:
    """Those that a selection of the adsorbate was read from."""
    return [bare.source for bare in adsorbate.slabs] if isinstance(adsorbate, Selection) else []


def stored(structures: list[Atoms], folder: Path, name: str) -> Path:
    """As an ASE database, which rounds nothing, so that other ranks, a queued job and a resume can
    read them.

    Its name ends in a digest of its contents, so the same structures give the same file.
    """
    import ase.db

    digest = hashlib.sha256()
    rows = []
    for index, atoms in enumerate(structures):
        structure = as_structure(atoms, index)
        labels = _labels_of(atoms)
        structure.check()
        if not any(key in labels for key in ID_KEYS):
            labels["id"] = str(index)
        bare = structure.to_atoms()
        rows.append((bare, labels))
        geometry = (
            bare.numbers,
            bare.positions,
            bare.cell.array,
            bare.pbc,
            structure.tags,
            structure.fixed,
        )
        for value in (*geometry, *labels, *labels.values()):
            digest.update(np.asarray(value).tobytes())
    path = folder / f"{name}-{digest.hexdigest()[:16]}.db"
    if not path.exists():
        with (
            atomic_path(path) as scratch,
            ase.db.connect(scratch, type="db", use_lock_file=False) as database,
        ):
            for bare, labels in rows:
                database.write(bare, data=labels)
    return path


def _labels_of(atoms: Atoms) -> dict[str, Any]:
    """Its numbers and texts.

    Atoms may share a calculator, whose results then belong to only one of them.
    """
    calculator = atoms.calc
    is_current = hasattr(calculator, "check_state") and not calculator.check_state(atoms)
    per_atom = {
        key: values
        for key, values in atoms.arrays.items()
        if key not in ("numbers", "positions", "tags")
    }
    labels = {}
    for key, value in {
        **(calculator.results if is_current else {}),
        **per_atom,
        **atoms.info,
    }.items():
        try:
            array = np.asarray(value)
        except ValueError:  # lists of unequal lengths
            continue
        if array.dtype.kind in "fiub" or isinstance(value, str):
            labels[str(key)] = array if array.ndim else array.item()
    return labels
