"""The `.cfg` of MLIP's moment tensor potentials, in eV and Å. Its `PlusStress` is the virial."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ....errors import UserError
from ....storage.text import read_text
from ..hints import Hints, numbers_of_types

log = logging.getLogger(__name__)

_KEYWORD = re.compile(
    r"^\s*(size|supercell|atomdata|energy|plusstress|stress|feature)\b:?", re.MULTILINE
)
_VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")


def read_mtp(path: Path, hints: Hints) -> Iterator[Atoms]:
    text = read_text(path).lower()
    if re.search(r"^\s*stress:", text, re.MULTILINE):
        log.warning(
            "%s: its `Stress` is left out, since its writers differ in sign and unit; "
            "`PlusStress` is read.",
            path,
        )
    for index, block in enumerate(text.split("begin_cfg")[1:]):
        if "end_cfg" not in block:
            raise UserError(f"{path}, record {index}: the file is truncated; END_CFG is missing.")
        parts = _KEYWORD.split(block.partition("end_cfg")[0])
        sections = dict(zip(parts[1::2], parts[2::2], strict=True))
        columns = _columns(sections["atomdata"])
        if (size := int(sections["size"])) != len(columns["type"]):
            raise UserError(
                f"{path}, record {index}: its Size is {size}, but it has {len(columns['type'])} "
                "atoms."
            )
        vectors = np.array(sections.get("supercell", "").split(), dtype=float).reshape(-1, 3)
        cell = np.pad(vectors, ((0, 3 - len(vectors)), (0, 0)))
        is_cartesian = "cartes_x" in columns
        positions = np.stack(
            [columns[f"{'cartes' if is_cartesian else 'direct'}_{axis}"] for axis in "xyz"], axis=1
        )
        numbers = numbers_of_types(path, columns["type"].astype(int), hints.species)
        atoms = Atoms(
            numbers,
            positions if is_cartesian else positions @ cell,
            cell=cell,
            pbc=np.arange(3) < len(vectors),
        )
        if "fx" in columns:
            atoms.arrays["forces"] = np.stack([columns[f"f{axis}"] for axis in "xyz"], axis=1)
        if "energy" in sections:
            atoms.info["energy"] = float(sections["energy"])
        if "plusstress" in sections:
            atoms.info["virial"] = np.concatenate(
                [_columns(sections["plusstress"])[name] for name in _VOIGT]
            )
        yield atoms


def _columns(section: str) -> dict[str, np.ndarray]:
    """A line of titles, and rows of numbers."""
    titles, _, rows = section.partition("\n")
    values = np.array(rows.split(), dtype=float).reshape(-1, len(titles.split()))
    return dict(zip(titles.split(), values.T, strict=True))
