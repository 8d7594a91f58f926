"""Crystals from files, elements and formulas. Miller indices refer to their conventional cells."""

import logging
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, reference_states
from ase.formula import Formula

from ...data.formats.names import system_name
from ...data.reader import read_structures
from ...data.sources import Source
from ...errors import UserError
from ...structures.neighbors import check_geometry
from ...structures.roles.slab import VACUUM, Slab
from ...structures.seats.sizes import UNSTRAINED
from ...structures.structure import Structure, as_structure
from .lattices import lattice_constants, shipped_fit

log = logging.getLogger(__name__)
_TOLERANCE = 0.02  # Å, for the symmetry
_FCC = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
_MAGNETIC = ("Fe", "Co", "Ni")  # the fit has no pure slab of these, and makes them too small


class Bulk(NamedTuple):
    name: str
    conventional: Atoms
    primitive: Atoms  # in the same orientation


def read_bulk(source: Source) -> Bulk:
    if isinstance(source, Atoms):
        return _standardised(source.get_chemical_formula(empirical=True), as_structure(source, 0))
    if not isinstance(source, str | os.PathLike):
        raise UserError(f"a bulk is a formula, a file or Atoms, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        return _of_formula(str(source))
    frames = list(read_structures(path, frames=True))
    if any(not np.array_equal(frame.numbers, frames[0].numbers) for frame in frames):
        raise UserError(
            f"{source} holds different structures, but a bulk's file must hold one, or its "
            "relaxation."
        )
    return _standardised(system_name(path), frames[-1])


def _of_formula(text: str) -> Bulk:
    try:
        counts = Formula(text, strict=True).count()
    except ValueError:
        counts = {}
    if not counts or not all(counts.values()):
        raise UserError(f"--bulk {text!r} is no file, element or formula such as Pt3Ni.")
    counts = {name: count // math.gcd(*counts.values()) for name, count in counts.items()}
    fit = shipped_fit()
    unknown = [name for name in counts if name not in fit["volumes"]]
    if len(counts) == 1 and unknown:
        return _natural(unknown[0])
    if unknown or sorted(counts.values()) not in ([1], [1, 1], [1, 3]):
        cause = "only A, AB and A3B are built"
        if unknown:
            cause = f"no lattice constant is known for {unknown[0]}"
        raise UserError(
            f"--bulk {text}: {cause}. Give the crystal as a file, such as a CIF or POSCAR."
        )
    a, c = lattice_constants(counts, fit)
    if len(counts) == 1 and (metal := next(iter(counts))) in _MAGNETIC:
        a = c = UNSTRAINED[metal]
    log.info("%s is built as %s", text, _described(counts, a, c))
    repeats = len(_FCC) // sum(counts.values())
    symbols = [name for name, count in counts.items() for _ in range(count * repeats)]
    cube = Atoms(symbols, scaled_positions=_FCC, cell=[a, a, c], pbc=True)
    return Bulk(text, cube, _cell_of(cube, primitive=True))


def _described(counts: dict[str, int], a: float, c: float) -> str:
    if 3 in counts.values():
        return f"the ordered alloy L12, with a = {a:.3f} Å (estimated)."
    if len(counts) == 2:
        return f"the ordered alloy L10, with a = {a:.3f} and c = {c:.3f} Å (estimated)."
    (element,) = counts
    natural = (reference_states[atomic_numbers[element]] or {}).get("symmetry")
    remark = "" if natural == "fcc" else f" In nature it is {natural}; for that, give a file."
    return f"fcc, with a = {a:.3f} Å.{remark}"


def _natural(element: str) -> Bulk:
    from ase.build import bulk

    try:
        atoms = bulk(element)
    except (ValueError, RuntimeError, KeyError, TypeError) as error:
        raise UserError(
            f"--bulk {element}: its crystal is not known here; give it as a file."
        ) from error
    log.info("%s is built as ASE has it, with the measured lattice constants.", element)
    return _standardised(element, Structure.from_atoms(atoms, source=element))


def _standardised(name: str, structure: Structure) -> Bulk:
    """A cell that is conventional keeps its own order of axes."""
    check_geometry(structure)
    layout = Slab(structure, np.ones(len(structure.numbers), bool))
    if not structure.pbc.all() or max(layout.widest_gaps(layout.indices)[0]) > VACUUM:
        raise structure.error(
            "it is no bulk crystal: that is periodic in three directions, with no vacuum."
        )
    given = Atoms(structure.numbers, structure.positions, cell=structure.cell, pbc=True)
    standard = _cell_of(given, primitive=False)
    shapes = [np.sort(atoms.cell.cellpar().reshape(2, 3), axis=1) for atoms in (given, standard)]
    if not np.allclose(shapes[0], shapes[1], rtol=0.005):
        lengths = ", ".join(f"{length:.3f}" for length in standard.cell.lengths())
        message = "%s: Miller indices refer to its conventional cell, of %d atoms and %s Å."
        log.info(message, name, len(standard), lengths)
        given = standard
    return Bulk(name, given, _cell_of(given, primitive=True))


def _cell_of(atoms: Atoms, primitive: bool) -> Atoms:
    import spglib

    crystal = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how spglib will report failures
        standardised = spglib.standardize_cell(
            crystal, to_primitive=primitive, no_idealize=primitive, symprec=_TOLERANCE
        )
    cell, fractions, numbers = standardised or crystal
    return Atoms(numbers, scaled_positions=fractions, cell=cell, pbc=True)
