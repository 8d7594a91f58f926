"""Plain and extended XYZ files."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties

from ...errors import DataWarning, UserError
from ...storage.text import open_text
from ...structures.roles.chemistry import IS_NONMETAL
from ...structures.structure import ID_KEYS, check_declared_count
from .cp2k.files import TITLE as CP2K_TITLE

UNIT_KEY = "energy_unit"
_PAIR = re.compile(r"""([^\s="']+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|(\S+))""")
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)|\d*\.\d*([eE][-+]?\d+)?|\d[eE][-+]\d+|nan|inf)")
# ASE insists on nine finite numbers for these
_TENSORS = ("stress", "virial")
_HIDDEN = "segnn_ocp_"
_STATES_PBC = _HIDDEN + "states_pbc"
_COLUMNS = {
    "species": "species",
    "pos": "pos",
    "positions": "pos",
    "z": "Z",
    "move_mask": "move_mask",
}


def xyz_frames(path: Path, knows_cell: bool = False) -> Iterator[Atoms | UserError]:
    return with_cells_checked(path, _frames(path, knows_cell))


def _frames(path: Path, knows_cell: bool) -> Iterator[Atoms]:
    """Frames are cut here because ASE ends a file silently at its first blank line."""
    from ase.io.extxyz import read_xyz

    with open_text(path) as file:
        for index, header in enumerate(line for line in file if line.strip("\x1a \t\n")):
            count = int(header)
            where = f"{path}, record {index}"
            check_declared_count(count, where)
            lines = list(islice(file, count + 1))
            if len(lines) <= count:
                raise UserError(f"{where}: the file is truncated; {count} atoms were announced.")
            atoms = next(
                read_xyz(io.StringIO(header + "".join(lines).rstrip("\x1a")), 0, _parse_comment)
            )
            for key in _TENSORS:
                if _HIDDEN + key in atoms.info:
                    atoms.info[key] = _as_tensor(atoms.info.pop(_HIDDEN + key))
            if re.search(r"\bpbc\s*=", lines[0], re.IGNORECASE) or knows_cell:
                atoms.info[_STATES_PBC] = True
            yield atoms


def with_cells_checked(path: Path, frames: Iterable[Atoms]) -> Iterator[Atoms | UserError]:
    """Plain xyz has no cell, and a piece of metal may have lost its own."""
    warned = False
    for index, atoms in enumerate(frames):
        is_certain = atoms.info.pop(_STATES_PBC, False) or atoms.cell.any()
        if not is_certain and len(metals := _metal_positions(atoms)) >= 8:
            where = f"{path}, record {index}"
            remedy = 'Put Lattice="..." on its comment line, or pbc="F F F" if it is a cluster.'
            if _is_layered(metals):
                yield UserError(f"{where}: it looks like a slab, but has no cell. {remedy}")
                continue
            if not warned:
                warnings.warn(
                    f"{where}: it has no cell, so it is read as a cluster. {remedy}",
                    DataWarning,
                    stacklevel=2,
                )
            warned = True
        yield atoms


def _parse_comment(line: str) -> dict[str, Any]:
    """As ASE's parser, but names such as 007, 12E1, 13_1 and F stay text."""
    from ase.io.extxyz import key_val_str_to_dict

    line = _PAIR.sub(_as_ase_spells_it, line)
    info = key_val_str_to_dict(line)
    for key, *spellings in _PAIR.findall(line):
        text = "".join(spellings)
        if (
            key in info
            and key not in (*all_properties, "pbc")
            and isinstance(info[key], np.number | bool)
        ):
            if key in ID_KEYS or not _PLAIN_NUMBER.fullmatch(text.strip()):
                info[key] = text
        elif key in ID_KEYS and isinstance(info.get(key), np.ndarray | list):
            info[key] = text
    if CP2K_TITLE.match(line):
        info[UNIT_KEY] = "hartree"
    return info


def _as_ase_spells_it(pair: re.Match) -> str:
    """ASE knows the keys of the geometry in one letter case only, and would pass over
    the others.
    """
    key = pair[1].lower()
    text = "".join(part or "" for part in pair.groups()[1:])
    if key == "properties":
        fields = text.split(":")
        fields[1::3] = [kind.upper() for kind in fields[1::3]]
        fields[::3] = [_COLUMNS.get(name.lower(), name) for name in fields[::3]]
        return f"Properties={':'.join(fields)}"
    if key in ("lattice", "pbc"):
        return f'Lattice="{text}"' if key == "lattice" else f'pbc="{text.upper()}"'
    if "\\" in text:
        return f'{pair[1]}="{_with_backslashes_escaped(text, is_quoted=pair[2] is not None)}"'
    return _HIDDEN + pair[0] if pair[1] in _TENSORS else pair[0]


def _with_backslashes_escaped(text: str, is_quoted: bool) -> str:
    """ASE writes a name's backslashes bare, but reads each as an escape, even of the next space."""
    if is_quoted:
        return re.sub(r'\\[\\"]?', lambda found: found[0].ljust(2, "\\"), text)
    return text.replace("\\", "\\\\").replace('"', '\\"')


def _as_tensor(values: Any) -> Any:
    """Nine numbers are made symmetric, as in ASE."""
    if not (isinstance(values, np.ndarray) and values.shape == (9,)):
        return values
    return (values.reshape(3, 3) + values.reshape(3, 3).T) / 2


def _metal_positions(atoms: Atoms) -> np.ndarray:
    return atoms.positions[~IS_NONMETAL[atoms.numbers]]


def _is_layered(positions: np.ndarray) -> bool:
    """A piece of a slab has equally full layers along an axis; a cluster tapers."""
    for heights in np.sort(positions, axis=0).T:
        sizes = np.diff([0, *(np.flatnonzero(np.diff(heights) > 0.9) + 1), len(heights)])
        if len(sizes) > 1 and sizes.min() == sizes.max() >= 3:
            return True
    return False
