"""ML_AB and ML_ABN: the DFT frames that VASP's on-the-fly learning has collected.

Their energy is the free one.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ....storage.text import read_text
from ....structures.structure import check_declared_count
from ..units import IN_EV_PER_CUBIC_ANGSTROM

log = logging.getLogger(__name__)


def read_ml_ab(path: Path) -> Iterator[Atoms]:
    head, *blocks = re.split(r"Configuration num\.", read_text(path), flags=re.IGNORECASE)
    declared = re.search(r"number of configurations\s+-+\s+(\d+)", head, re.IGNORECASE)
    if declared and int(declared[1]) > len(blocks):
        log.warning("%s announces %s frames, but holds %d.", path, declared[1], len(blocks))
    for index, block in enumerate(blocks):
        sections = {}
        for section in re.split(r"^\s*[=*]{10,}\s*$", block, flags=re.MULTILINE)[1:]:
            title, _, body = section.strip().partition("\n")
            sections[title.split("(")[0].strip().lower()] = re.sub(r"-{10,}", "", body).split()
        words = sections["atom types and atom numbers"]
        counts = [int(count) for count in words[1::2]]
        check_declared_count(sum(counts), f"{path}, record {index}")
        symbols = np.repeat(
            [re.split(r"[_\d.]", word)[0].capitalize() for word in words[::2]], counts
        )
        cell = _rows(sections["primitive lattice vectors"])
        positions = _rows(sections["atomic positions"])
        atoms = Atoms(symbols.tolist(), positions, cell=cell, pbc=True)
        atoms.info = {"energy": float(sections["total energy"][0]), "energy_unit": "eV"}
        atoms.arrays["forces"] = _rows(sections["forces"])
        if "stress" in sections:  # XX YY ZZ XY YZ ZX, positive under compression
            kilobars = np.array([float(word) for word in sections["stress"] if not word.isalpha()])
            atoms.info["stress"] = -IN_EV_PER_CUBIC_ANGSTROM["kbar"] * kilobars[[0, 1, 2, 4, 5, 3]]
            atoms.info["stress_unit"] = "eV/Å3"
        yield atoms


def _rows(words: list[str]) -> np.ndarray:
    return np.array(words, dtype=float).reshape(-1, 3)
