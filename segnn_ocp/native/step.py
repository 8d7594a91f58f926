"""Calls the C++ step from Python."""

import ctypes
import weakref
from collections.abc import Sequence
from ctypes import c_bool, c_char, c_char_p, c_double, c_int32, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..models.trained import Model
from ..structures.neighbors import Neighbors
from ..structures.structure import Structure
from .compiling import BuildError, built, command_for
from .weights_file import weights_file

_ERROR_SIZE = 256


class _Call(ctypes.Structure):
    """`Call` in cpp/for_python.cpp has the same fields."""

    _fields_ = (
        ("atom_count", c_int32),
        ("threads", c_int32),
        ("positions", c_void_p),
        ("cell", c_void_p),
        ("elements", c_void_p),
        ("first_candidates", c_void_p),
        ("senders", c_void_p),
        ("shifts", c_void_p),
        ("energies", c_void_p),
        ("grades", c_void_p),
        ("forces", c_void_p),
        ("virial", c_double * 6),
        ("shortest_distance", c_double),
        ("contact", c_int32 * 2),
        ("error", c_char * _ERROR_SIZE),
    )


class StepResults(NamedTuple):
    energies: np.ndarray  # [atoms], eV
    forces: np.ndarray  # [atoms, 3], eV/Å
    virial: list[float]  # -dE/dstrain in eV: xx, yy, zz, xy, xz, yz
    grades: np.ndarray | None  # [atoms]
    shortest_distance: float  # Å
    contact: list[int]  # two atoms inside their repulsive core, or none


def library_for(trained: Model) -> Path:
    """It raises a `BuildError` if there can be none."""
    library = built(command_for("for_python.cpp", trained.network.embedding.lmax))
    _loaded(library)
    return library


@cache
def _loaded(path: Path) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise BuildError(f"it was built, but cannot be loaded: {error}") from error
    library.segnn_open.argtypes = c_char_p, c_size_t, c_char_p
    library.segnn_open.restype = c_void_p
    library.segnn_close.argtypes = (c_void_p,)
    library.segnn_close.restype = None
    library.segnn_run.argtypes = c_void_p, ctypes.POINTER(_Call)
    library.segnn_run.restype = c_bool
    return library


class NativeStep:
    """One model's step, for structures of the given atomic numbers, which are in rising order."""

    def __init__(self, library: Path, trained: Model, elements: Sequence[int]) -> None:
        self.elements = list(elements)
        self._library = _loaded(library)
        weights = weights_file(trained, elements)
        error = ctypes.create_string_buffer(_ERROR_SIZE)
        self._handle = self._library.segnn_open(weights, len(weights), error)
        if not self._handle:
            raise RuntimeError(f"the native step's input {error.value.decode()}")
        weakref.finalize(self, self._library.segnn_close, self._handle)
        self._shift = float(trained.scaling["energy"].shift)
        self._has_grades = bool(trained.training_data.get("extrapolation"))
        self._call = _Call()
        self._arrays: dict[str, np.ndarray] = {}  # that the call points to

    def set_up(self, numbers: np.ndarray, candidates: Neighbors) -> None:
        """For the calls that follow. The candidates may reach beyond the cutoff."""
        count = len(numbers)
        first_candidates = np.searchsorted(candidates.receivers, np.arange(count + 1))
        self._arrays = {
            "positions": np.empty((count, 3)),
            "cell": np.empty((3, 3)),
            "elements": np.searchsorted(self.elements, numbers).astype(np.int32),
            "first_candidates": first_candidates.astype(np.int64),
            "senders": np.ascontiguousarray(candidates.senders, np.int32),
            "energies": np.empty(count),
            "grades": np.empty(count),
            "forces": np.empty((count, 3)),
        }
        if candidates.shifts.any():
            self._arrays["shifts"] = np.ascontiguousarray(candidates.shifts, np.int32)
        pointers = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._call = _Call(atom_count=count, **pointers)

    def __call__(self, structure: Structure, threads: int = 1) -> StepResults:
        arrays = self._arrays
        call = self._call
        arrays["positions"][:] = structure.positions
        arrays["cell"][:] = structure.cell
        call.threads = threads
        if not self._library.segnn_run(self._handle, call):
            raise structure.error(
                f"the native step failed ({call.error.decode()}); is there enough memory?"
            )
        return StepResults(
            energies=arrays["energies"] + self._shift / call.atom_count,
            forces=arrays["forces"].copy(),
            virial=call.virial[:],
            grades=arrays["grades"].copy() if self._has_grades else None,
            shortest_distance=call.shortest_distance,
            contact=call.contact[:] if call.contact[0] >= 0 else [],
        )
