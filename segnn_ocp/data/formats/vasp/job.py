"""A VASP job: its output, completed from the files beside it, and whether its last energy is a
relaxed one.
"""

import logging
import warnings
from contextlib import suppress
from pathlib import Path

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ....errors import DataWarning, UserError
from ..content import format_of
from ..names import sibling
from .output import Output, read_outcar, read_vasprun
from .poscar import read_poscar

log = logging.getLogger(__name__)

_NO_RELAXATION = {
    0: "an MD run",
    **dict.fromkeys((5, 6, 7, 8), "a frequency run"),
    **dict.fromkeys((40, 44), "a transition-state search"),
}


def read_job(path: Path) -> Output:
    out = _read_output(path)
    if out.predicted_steps:
        if not out.frames:
            raise UserError(
                f"{path} holds only steps that VASP's force field predicted, and no DFT."
            )
        log.info(
            "%s: left out %d step(s) that VASP's force field predicted.", path, out.predicted_steps
        )
    if not out.frames:
        raise UserError(f"{path} is truncated: VASP did not finish its first ionic step.")
    first = out.frames[0]
    contcar, poscar = (_structure_beside(path, name, first) for name in ("contcar", "poscar"))
    if not out.has_last_positions and contcar is not None and out.finished:
        contcar.calc = SinglePointCalculator(contcar, **out.energies[-1])
        out.frames.append(contcar)
        out.has_last_positions = True
    constraints: list = next(
        (atoms.constraints for atoms in (first, contcar, poscar) if atoms and atoms.constraints), []
    )
    for frame in out.frames:
        frame.constraints = constraints
    return out


def _read_output(path: Path) -> Output:
    if format_of(path) == "vasp-out":
        return read_outcar(path)
    outcar = sibling(path, "outcar")
    try:
        out = read_vasprun(path)
    except (SyntaxError, ValueError):  # such as stars where a number overflowed
        if outcar is None:
            raise
        return read_outcar(outcar)
    if outcar is not None and not (out.finished and out.relaxed and out.self_consistent):
        with suppress(ValueError):  # an OUTCAR says outright what is only inferred from vasprun.xml
            other = read_outcar(outcar)
            if (
                other.finished
                and fault_of(other) is None
                and (not out.finished or _same_end(out, other))
            ):
                return other
    return out


def _same_end(first: Output, second: Output) -> bool:
    ends = [out.energies[-1]["free_energy"] for out in (first, second) if out.energies]
    return len(ends) == 2 and abs(ends[0] - ends[1]) < 1e-4


def _structure_beside(path: Path, name: str, like: Atoms) -> Atoms | None:
    if (other := sibling(path, name)) is None:
        return None
    symbols = like.get_chemical_symbols()
    species = [
        symbol
        for symbol, before in zip(symbols, [None, *symbols], strict=False)
        if symbol != before
    ]
    with suppress(ValueError, IndexError, KeyError, RuntimeError):
        atoms = read_poscar(other, species)
        if atoms.get_chemical_symbols() == symbols:
            return atoms
    warnings.warn(
        f"{other} is damaged or has other atoms than {path.name}, and is not used.",
        DataWarning,
        stacklevel=2,
    )
    return None


def is_single_point(out: Output) -> bool:
    return out.settings.get("NSW", 1) <= 0 or out.settings.get("IBRION") == -1


def fault_of(out: Output) -> str | None:
    """Why the last energy of a finished job is not that of a relaxed structure."""
    method = out.settings.get("IBRION", -1)
    limit = out.settings.get("NSW")
    if method in _NO_RELAXATION and (method > 0 or not is_single_point(out)):
        return f"it is {_NO_RELAXATION[method]} (IBRION = {method}), no relaxation"
    if out.predicted_steps:
        return (
            "VASP's force field made some of its steps, so its last DFT energy may not be a "
            "relaxed one"
        )
    if out.settings.get("IMAGES", 0) > 0:
        return "it is an image of an elastic band, no relaxation"
    if not out.self_consistent:
        return (
            "it is not converged: its last electronic loop hit NELM = "
            f"{out.settings.get('NELM', '?')}"
        )
    if limit is None or out.relaxed or is_single_point(out):
        return None
    if len(out.energies) >= limit:
        return f"it is not converged: the relaxation hit NSW = {limit}"
    return (
        f"it is not converged: the relaxation stopped after {len(out.energies)} steps, short of "
        "EDIFFG"
    )
