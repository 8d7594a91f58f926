"""Rows of ASE databases, Catalysis-Hub's among them."""

import logging
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from ...structures.structure import ID_KEYS
from .names import system_name

log = logging.getLogger(__name__)
ALIASES_KEY = "segnn_ocp_aliases"
_REFERENCES = {
    "gas": "gases",
    "bulk": "bulks",
    "": "bare slabs",
    "TS": "transition states",
    "neb": "band images",
}


def row_name(row: Any) -> str | None:
    keys = {**row.data, **row.key_value_pairs}
    return next((str(keys[key]) for key in ID_KEYS if key in keys), None)


def repeated_names(rows: Iterable[Any]) -> set[str | None]:
    return {name for name, count in Counter(map(row_name, rows)).items() if count > 1}


def row_atoms(row: Any, path: Path, index: int, repeated: Container[str | None]) -> Atoms:
    """A row without a name of its own is called `name@id=7`, which is how ASE's
    commands select it.
    """
    atoms = row.toatoms()
    name = row_name(row)
    stem = system_name(path)
    atoms.info.update({**row.data, **row.key_value_pairs})
    atoms.info["sid"] = f"{name or stem}@id={row.id}" if name is None or name in repeated else name
    by_position = (
        [f"{stem}@{index}", *[stem] * (index == 0 and None not in repeated)] if name is None else []
    )
    atoms.info[ALIASES_KEY] = (f"{stem}@id={row.id}", row.unique_id, *by_position)
    return atoms


def database_rows(copy: Path, path: Path, with_references: bool = False) -> Iterator[Atoms | None]:
    """None stands for a row that Catalysis-Hub keeps only as a reference."""
    import ase.db

    database = ase.db.connect(copy, type="db")
    repeated = repeated_names(database.select())
    only_references = all(map(_reference_kind, database.select(include_data=False)))
    skipped: Counter[str] = Counter()
    for index, row in enumerate(database.select()):
        if (kind := _reference_kind(row)) and not (only_references or with_references):
            skipped[kind] += 1
            yield None
        else:
            yield row_atoms(row, path, index, repeated)
    if skipped:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in skipped.items())
        log.warning(
            "%s: skipped %s, which its keys state and species mark as no adsorbate systems.",
            path,
            kinds,
        )


def is_on_a_path(keys: dict[str, Any]) -> bool:
    """Catalysis-Hub's transition states and band images are no relaxed adslabs."""
    return isinstance(keys.get("species"), str) and keys["species"] in ("TS", "neb")


def _reference_kind(row: Any) -> str | None:
    state = row.get("state")
    return _REFERENCES.get(row.get("species") if state == "star" else state or "star")
