"""OC20's S2EF frames: N.extxyz holds total energies, and N.txt each frame's ids and reference
energy.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ase import Atoms

from ...errors import UserError
from ...storage.text import COMPRESSIONS, open_text, read_text

_LINE = re.compile(r"\s*random(\d+),frame(\d+),(\S+)\s*")


def references_beside(path: Path) -> Path | None:
    stem, _, rest = path.name.partition(".")
    if not (stem.isdecimal() and rest.startswith("extxyz")):
        return None
    for other in (path.with_name(f"{stem}.txt{suffix}") for suffix in ("", *COMPRESSIONS)):
        if other.is_file():
            with open_text(other) as file:
                if file.read(100).lstrip()[:6] in ("random", ""):
                    # an empty one is a copy that failed
                    return other
    return None


def with_references(frames: Iterable[Any], table: Path, total_energies: bool) -> Iterator[Any]:
    """With OC20's ids, and less the energy of the bare slab and the gas, as its labels
    are defined.
    """
    missing = object()
    lines = [line for line in read_text(table).splitlines() if line.strip()]
    for number, (atoms, line) in enumerate(zip_longest(frames, lines, fillvalue=missing), start=1):
        if atoms is missing or line is missing:
            raise UserError(
                f"{table} has {len(lines):,} lines, but the file beside it has not as many frames."
            )
        try:
            system, step, reference = _LINE.fullmatch(str(line)).groups()  # type: ignore[union-attr]
            shift = 0.0 if total_energies else float(reference)
        except (AttributeError, ValueError):
            raise UserError(
                f"{table}, line {number}: it is not of the form random123,frame45,-67.8."
            ) from None
        if isinstance(atoms, Atoms):
            atoms.info |= {"sid": f"{system}_{step}", "trajectory": system}
            for place in (atoms.info, getattr(atoms.calc, "results", {})):
                place.update(
                    {key: place[key] - shift for key in ("energy", "free_energy") if key in place}
                )
        yield atoms
