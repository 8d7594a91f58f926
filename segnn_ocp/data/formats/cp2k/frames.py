"""Joining a run's positions, forces and cells step by step. A restarted run repeats steps."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ....errors import UserError
from ....storage.text import open_text, read_text
from ....structures.structure import check_declared_count
from ..hints import Hints, question
from ..units import length_factor
from .files import TITLE, companion, default_name
from .inputs import elements_of, input_of, printed_unit

log = logging.getLogger(__name__)
_SAME_ENERGY = 1e-6  # hartree


class _Block(NamedTuple):
    step: int
    energy: float
    kinds: tuple[str, ...]
    vectors: np.ndarray


def read_cp2k(path: Path, forces_path: Path | None, hints: Hints) -> Iterator[Atoms]:
    """With forces, a frame's `E` is also its `energy`. A file that was cut off is said last."""
    sections = input_of(path)
    to_angstrom = length_factor(printed_unit(sections, "TRAJECTORY", "Å"), str(path))
    info = {"energy_unit": "hartree", "trajectory": str(path)}
    blocks, damage = _blocks(path)
    forces: list[np.ndarray | None] = [None] * len(blocks)
    if forces_path:
        of_forces, damage_of_forces = _blocks(forces_path)
        damage = damage or damage_of_forces
        forces = _forces_for(blocks, of_forces, forces_path)
        info["forces_unit"] = printed_unit(sections, "FORCES", "hartree/bohr")
    cells = _cells_for(blocks, path, hints)
    elements = elements_of((kind for block in blocks for kind in block.kinds), sections, path)
    unmatched = 0
    for block, its_forces, cell in zip(blocks, forces, cells, strict=True):
        if cell is None or (forces_path and its_forces is None):
            unmatched += 1
            continue
        symbols = [elements[kind] for kind in block.kinds]
        atoms = Atoms(symbols, block.vectors * to_angstrom, cell=cell, pbc=cell.any())
        atoms.info = {**info, "i": block.step, "E": block.energy}
        if its_forces is not None:
            atoms.info["energy"] = block.energy
            atoms.arrays["forces"] = its_forces
        yield atoms
    if unmatched:
        log.warning(
            "%s: left out %d step(s) whose forces or cell were not written.", path, unmatched
        )
    if damage:
        raise damage


def warn_of_missing_forces(path: Path) -> None:
    name = default_name(path, "frc") or "a file with frc or forces in its name"
    log.warning("%s has no forces: CP2K's %s is not beside it.", path, name)


def _blocks(path: Path) -> tuple[list[_Block], UserError | None]:
    """The whole ones, and what stopped the reading."""
    blocks: list[_Block] = []
    with open_text(path) as file:
        for header in (line for line in file if line.strip("\x1a \t\n")):
            where = f"{path}, record {len(blocks)}"
            try:
                check_declared_count(int(header), where)
                title, *lines = islice(file, int(header) + 1)
                rows = [line.strip("\x1a").split()[:4] for line in lines]
                vectors = np.array([row[1:] for row in rows], float).reshape(int(header), 3)
                step, energy = TITLE.findall(title)[0]
                blocks.append(_Block(int(step), float(energy), tuple(r[0] for r in rows), vectors))
            except (ValueError, IndexError):
                return blocks, UserError(f"{where}: the file is truncated or damaged.")
    return blocks, None


def _forces_for(
    blocks: list[_Block], of_forces: list[_Block], path: Path
) -> list[np.ndarray | None]:
    """The energy tells a step from its repeat, even if one of them lacks its forces."""
    by_step = defaultdict(list)
    for block in of_forces:
        by_step[block.step].append(block)
    visits = Counter(block.step for block in blocks)
    found = []
    for block in blocks:
        waiting = by_step[block.step]
        fitting = [
            number
            for number, other in enumerate(waiting)
            if abs(other.energy - block.energy) <= _SAME_ENERGY
            and other.vectors.shape == block.vectors.shape
        ]
        if waiting and not fitting and visits[block.step] == 1:
            raise UserError(
                f"{path}: its step {block.step} has other atoms or another energy than the "
                "positions' file."
            )
        found.append(waiting.pop(fitting[0]).vectors if fitting else None)
    return found


def _cells_for(blocks: list[_Block], path: Path, hints: Hints) -> list[np.ndarray | None]:
    """A step's n-th cell goes with its n-th positions. If the counts differ, none is certain."""
    if hints.cell is not None:
        given = np.array(hints.cell or (0, 0, 0), dtype=float)
        return [np.diag(given) if given.size == 3 else given.reshape(3, 3)] * len(blocks)
    file = companion(path, "pos", "cell")
    if file is None:
        lacks = "has no cell, and no .cell file beside it"
        raise question(path, lacks, "cell", "12.4,12.4,15, or none for a molecule")
    by_step = defaultdict(list)
    for row in (line.split() for line in read_text(file).splitlines() if "#" not in line):
        if len(row) >= 11:  # the last may have been cut off
            by_step[int(row[0])].append(np.array(row[2:11], dtype=float).reshape(3, 3))
    cells = [cell for of_step in by_step.values() for cell in of_step]
    if not cells:
        raise UserError(f"{file} holds no cell.")
    if all(np.array_equal(cell, cells[0]) for cell in cells):
        return [cells[0]] * len(blocks)
    visits = Counter(block.step for block in blocks)
    certain = {step: iter(by_step[step]) for step in visits if len(by_step[step]) == visits[step]}
    return [next(certain[block.step]) if block.step in certain else None for block in blocks]
