"""Writing extended XYZ, with texts that come back as they were."""

import copy
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path

from ase import Atoms

from .atomic import atomic_path, open_for_text


def frame_text(atoms: Atoms) -> str:
    """ASE writes the numbers. It would leave the backslashes and line breaks of a text bare."""
    from ase.io.extxyz import write_xyz

    texts = {key: value for key, value in atoms.info.items() if isinstance(value, str)}
    numbers = copy.copy(atoms)
    numbers.info = {key: value for key, value in atoms.info.items() if key not in texts}
    stream = io.StringIO()
    write_xyz(stream, [numbers])
    size, comment, rows = stream.getvalue().split("\n", 2)
    pairs = [f"{_quoted(key)}={_quoted(text)}" for key, text in texts.items() if text]
    return f"{size}\n{' '.join([comment, *pairs])}\n{rows}"


def _quoted(text: str) -> str:
    if not text.isprintable() or text.startswith("_JSON "):
        text = f"_JSON {json.dumps(text)}"  # ASE's mark for what a line cannot hold
    if re.fullmatch(r"[\w.+@#/:;()-]+", text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def write_extxyz(path: Path, frames: Iterable[Atoms]) -> None:
    """An empty text is left out, since ASE would take the next key for its value."""
    with atomic_path(path) as scratch, open_for_text(scratch) as file:
        file.writelines(map(frame_text, frames))
