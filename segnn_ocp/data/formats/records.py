"""One record of OC20: a pickled torch-geometric `Data`, of version 1.x or 2.x."""

import io
import pickle
from typing import Any

import numpy as np
from ase import Atoms

from ...errors import UserError, one_line
from ...storage import unpickle
from ...structures.structure import ID_KEYS, Structure, check_declared_count
from .databases import ALIASES_KEY
from .units import length_factor, parse_unit, stated_units
from .xyz import UNIT_KEY

LABEL_KEY = "y_relaxed"
_NO_LABELS = ("atomic_numbers", "pos", "pos_relaxed", "cell", "pbc", "tags", "fixed")
_STORED_EDGES = ("edge_index", "cell_offsets", "distances")


def decode(content: bytes, source: str, index: int, frames: bool = False) -> Structure:
    """With `frames`, S2EF records are taken too."""
    where = f"{source}, record {index}"
    try:
        fields = _fields(unpickle.load(io.BytesIO(content)))
        if LABEL_KEY not in fields and "fid" in fields and not frames:
            raise UserError(
                f"{where}: this is S2EF data (frames of a relaxation, no {LABEL_KEY}). Give an "
                "IS2RE LMDB instead, or use a force model such as configs/s2ef/small.yml."
            )
        return _structure(fields, source, index)
    except UserError:
        raise
    except unpickle.ForbiddenObjectError as error:
        raise UserError(
            f"{where}: it holds {error}, which is not plain data and could run code."
        ) from error
    except KeyError as error:
        raise UserError(f"{where}: it has no field {error}; is this an IS2RE LMDB?") from error
    except Exception as error:  # damaged bytes can fail in any way
        raise UserError(
            f"{where}: it is damaged or no IS2RE record ({one_line(error)})."
        ) from error


def _fields(record: Any) -> dict[str, Any]:
    state = record if isinstance(record, dict) else record.state
    if "_store" in state:
        state = state["_store"].state["_mapping"]
    return {name: unpickle.plain(value) for name, value in state.items() if value is not None}


def _structure(fields: dict[str, Any], source: str, index: int) -> Structure:
    # a view may repeat one number
    check_declared_count(np.size(fields["atomic_numbers"]), f"{source}, record {index}")
    numbers = np.asarray(fields["atomic_numbers"]).astype(np.int64).reshape(-1)
    count = len(numbers)

    def array(name: str, dtype: type, shape: tuple[int, ...], default: Any = None) -> np.ndarray:
        value = fields[name] if default is None or name in fields else np.full(shape, default)
        return np.asarray(value).reshape(shape).astype(dtype)

    single = {
        name: np.asarray(v).item()
        for name, v in fields.items()
        if np.isscalar(v) or np.size(v) == 1
    }
    return Structure(
        numbers,
        array("pos", float, (count, 3)),
        array("cell", float, (3, 3)),
        array("pbc", bool, (3,), True),
        array("tags", int, (count,), 0),
        array("fixed", bool, (count,), False),
        source=source,
        index=index,
        id=str(single.get("sid", index))
        + (f"_{single['fid']}" if "fid" in single and LABEL_KEY not in fields else ""),
        label=array(LABEL_KEY, float, ()).item() if LABEL_KEY in fields else None,
        relaxed_positions=array("pos_relaxed", float, (count, 3))
        if "pos_relaxed" in fields
        else None,
        info={
            **{
                name: value
                for name, value in fields.items()
                if name not in _NO_LABELS + _STORED_EDGES
            },
            **single,
        },
    )


def from_frame(atoms: Atoms, source: str, index: int, default_id: str) -> Structure:
    """What ASE read, with its keys and its calculator's results as `info`."""
    per_atom = {
        name: values
        for name, values in atoms.arrays.items()
        if name not in ("numbers", "positions", "tags")
    }
    info = {**getattr(atoms.calc, "results", {}), **per_atom, **atoms.info}
    units = stated_units(info)
    where = f"{source}, record {index}"
    length = length_factor(units["length"], where) if "length" in units else 1.0
    if length != 1:
        atoms.cell = atoms.cell * length
        atoms.positions = atoms.positions * length
    info.pop(UNIT_KEY, None)
    structure = Structure.from_atoms(
        atoms,
        source=source,
        index=index,
        id=next((str(info[key]) for key in ID_KEYS if key in atoms.info), default_id),
        aliases=tuple(info.pop(ALIASES_KEY, ())),
        energy_unit=parse_unit(units.get("energy"), where),
        info=info,
    )
    if (relaxed := atoms.arrays.get("pos_relaxed", info.get("pos_relaxed"))) is not None:
        if np.shape(relaxed) != atoms.positions.shape:
            raise structure.error("pos_relaxed must hold three numbers per atom.")
        structure.relaxed_positions = length * np.asarray(relaxed, dtype=float)
    return structure


def encode(structure: Structure, **fields: Any) -> bytes:
    """The official layout, plus `pbc` and without stored edges.

    `fields` are added, arrays as float32 tensors.
    """
    import torch
    from torch_geometric.data import Data  # slow to import, and only writing needs it

    def floats(values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float32)

    is_number = (
        structure.id.isdecimal()
        and len(structure.id) < 19
        and str(int(structure.id)) == structure.id
    )
    record = Data(
        atomic_numbers=floats(structure.numbers),
        pos=floats(structure.positions),
        cell=floats(structure.cell)[None],
        pbc=torch.tensor(structure.pbc),
        natoms=len(structure.numbers),
        tags=torch.tensor(structure.tags, dtype=torch.long),
        fixed=floats(structure.fixed),
        sid=int(structure.id) if is_number else structure.id,
    )
    if structure.label is not None:
        record[LABEL_KEY] = float(structure.label)
    if structure.relaxed_positions is not None:
        record.pos_relaxed = floats(structure.relaxed_positions)
    for name, value in fields.items():
        record[name] = floats(value) if isinstance(value, np.ndarray) else value
    return pickle.dumps(record, protocol=4)
