"""OUTCAR and vasprun.xml: the ionic steps, and how the job ended."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ....errors import UserError
from ....storage.text import open_text, read_text
from ....structures.structure import check_declared_count
from ..units import IN_EV_PER_CUBIC_ANGSTROM
from .poscar import species_in

UNCONVERGED_KEY = "hit_nelm"  # of a frame
_NUMBER = re.compile(r"-?\d+\.\d+(?:E[-+]\d+)?|NaN")  # Fortran's columns may touch
_SETTING = re.compile(r"\s+(NSW|IBRION|NELM|IMAGES)\s*=\s*(-?\d+)")
_ITERATION = re.compile(r"-+ *Iteration\s*\S+?\(\s*(\d+)\)")


@dataclass
class Output:
    frames: list[Atoms] = field(default_factory=list)  # the steps whose positions were written
    energies: list[dict[str, float]] = field(default_factory=list)  # of every step
    has_last_positions: bool = True
    settings: dict[str, int] = field(default_factory=dict)
    finished: bool = False
    relaxed: bool = False  # the ionic stopping criterion was met
    self_consistent: bool = True  # in the last step
    predicted_steps: int = 0  # by VASP's own force field; they are left out


def _numbers(text: str) -> list[float]:
    return [float(number) for number in _NUMBER.findall(text)]


def read_outcar(path: Path) -> Output:
    """Energies stand at every step.

    With NWRITE = 0, cell and positions stand at the first and perhaps the last.
    """
    out = Output()
    head = []
    symbols: list[str] = []
    cell = start = table = stress = None
    iteration = 0
    says_unconverged = False
    version = 0

    def converged() -> bool:
        """Before version 6, VASP says "EDIFF is reached" also when it has run out of steps."""
        return not (
            says_unconverged
            or (iteration >= out.settings.get("NELM", iteration + 1) and version < 6)
        )

    with open_text(path) as file:
        for line in file:
            if not symbols:
                head.append(line)
                if match := re.match(r"\s*vasp\.(\d+)\.", line):
                    version = int(match[1])
                if "ions per type" in line:
                    symbols = _symbols(
                        path, species_in(head), [int(n) for n in line.split("=")[1].split()]
                    )
            elif re.match(r"\s*vasp\.\d", line):  # a restart, appended to the same file
                out.relaxed = out.finished = False
            elif match := _ITERATION.match(line):
                iteration = int(match[1])
                says_unconverged = False
            elif not iteration and (match := _SETTING.match(line)):
                out.settings[match[1]] = int(match[2])
            elif "direct lattice vectors" in line:
                cell = [_numbers(row)[:3] for row in islice(file, 3)]
            elif "position of ions in cartesian coordinates" in line and not iteration:
                start = Atoms(
                    symbols,
                    [_numbers(row) for row in islice(file, len(symbols))],
                    cell=cell,
                    pbc=True,
                )
            elif line.startswith("  in kB"):
                stress = _numbers(line)
            elif "POSITION" in line and "TOTAL-FORCE" in line:
                # Some vdW runs add the forces without their correction as three more columns.
                table = [_numbers(row)[:6] for row in islice(file, 1, len(symbols) + 1)]
            elif "EDIFF was not reached" in line:
                says_unconverged = True
            elif "ML FREE ENERGIE OF THE ION-ELECTRON SYSTEM" in line:
                # the force field's guess, which is no label
                out.predicted_steps += 1
                table = stress = None
            elif "FREE ENERGIE OF THE ION-ELECTRON SYSTEM" in line:
                energies = _energies(file)
                if energies is None:
                    break
                out.energies.append(energies)
                out.has_last_positions = table is not None
                if table is not None:
                    out.frames.append(
                        _frame(symbols, cell, np.array(table), stress, out.energies[-1])
                    )
                    out.frames[-1].info[UNCONVERGED_KEY] = not converged()
                elif start is not None and len(out.energies) == 1:
                    out.frames.append(start)
                table = stress = None
            elif "reached required accuracy" in line:
                out.relaxed = out.finished = True
            elif "General timing" in line:
                out.finished = True
    out.self_consistent = converged()
    return out


def _energies(lines: Iterator[str]) -> dict[str, float] | None:
    """Each is the first number after its name; a vdW run may repeat it without the correction."""
    block = ""
    for line in islice(lines, 12):
        block += line
        free, zero = (
            re.search(rf"{name}\s*=\s*({_NUMBER.pattern})", block)
            for name in ("TOTEN", r"sigma->0\)")
        )
        if free and zero:
            return {"free_energy": float(free[1]), "energy": float(zero[1])}
    return None


def _symbols(path: Path, species: list[str], counts: list[int]) -> list[str]:
    check_declared_count(sum(counts), f"{path}, record 0")
    if len(species) < len(counts):
        raise UserError(
            f"{path} names {len(species)} species for {len(counts)} atom counts; is its start "
            "missing?"
        )
    return [symbol for symbol, count in zip(species, counts, strict=False) for _ in range(count)]


def _frame(
    symbols: list[str], cell: object, table: np.ndarray, stress: list[float] | None, energies: dict
) -> Atoms:
    atoms = Atoms(symbols, table[:, :3], cell=cell, pbc=True)
    results = {"forces": table[:, 3:], **energies}
    if stress is not None and len(stress) == 6:
        # kbar, XX YY ZZ XY YZ ZX, positive under compression
        results["stress"] = -IN_EV_PER_CUBIC_ANGSTROM["kbar"] * np.array(stress)[[0, 1, 2, 4, 5, 3]]
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def read_vasprun(path: Path) -> Output:
    """The file has no word for convergence, so steps are counted against their limits, as pymatgen
    does.
    """
    from ase.io.vasp import read_vasp_xml

    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)).strip()
    out = Output(finished=text.endswith("</modeling>"))
    if not out.finished:
        text = (
            text[: text.rfind("</calculation>")] + "</calculation></modeling>"
            if "</calculation>" in text
            else ""
        )
    if not text:
        return out
    root = ElementTree.fromstring(text)

    def setting(name: str) -> float | None:
        # the first: the response functions have a NELM too
        entry = root.find(f"parameters//i[@name='{name}']")
        return None if entry is None or "*" in str(entry.text) else float(str(entry.text))

    out.settings = {
        name: int(v)
        for name in ("NSW", "IBRION", "NELM", "IMAGES")
        if (v := setting(name)) is not None
    }
    # A step of VASP's own force field stands outside <calculation>, or has no electronic loop.
    guessed = [step for step in root.findall("calculation") if step.find("scstep") is None]
    out.predicted_steps = len(root.findall("energy")) + len(guessed)
    if out.predicted_steps:
        for element in [
            *guessed,
            *root.findall("energy"),
            *root.findall("varray"),
            *root.findall("structure"),
        ]:
            if element.get("name") not in ("initialpos", "finalpos"):
                root.remove(element)
        if root.find("calculation") is None:
            return out
        text = ElementTree.tostring(root, encoding="unicode")
    out.frames = [
        atoms for atoms in read_vasp_xml(io.StringIO(text), slice(None)) if atoms.calc is not None
    ]
    out.energies = [
        {key: atoms.calc.results[key] for key in ("energy", "free_energy")} for atoms in out.frames
    ]
    if steps := root.findall("calculation"):
        ran_out = [
            len(step.findall("scstep")) >= out.settings.get("NELM", np.inf) for step in steps
        ]
        for atoms, unconverged in zip(out.frames, ran_out, strict=False):
            atoms.info[UNCONVERGED_KEY] = unconverged
        out.self_consistent = not ran_out[-1]
        out.relaxed = len(steps) < out.settings.get("NSW", 0) or _meets_criterion(
            out, setting("EDIFFG") or 0.0
        )
    return out


def _meets_criterion(out: Output, ediffg: float) -> bool:
    if ediffg < 0 and "forces" in out.frames[-1].calc.results:
        return bool(np.linalg.norm(out.frames[-1].get_forces(), axis=1).max() < -ediffg)
    return (
        len(out.energies) > 1
        and abs(out.energies[-1]["free_energy"] - out.energies[-2]["free_energy"]) < ediffg
    )
