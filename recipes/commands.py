"""Running the commands that users type, and reading their tables."""

import argparse
import csv
import io
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import ase.io
from ase import Atoms


def data_and_model(description: str | None) -> argparse.Namespace:
    """The arguments of a script that scores `metals`."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("data", type=Path, help="the folder that recipes/metals/README.md describes")
    add("--model", default="metals")
    return parser.parse_args()


def rows_of(command: str, model: str, frames: Sequence[Atoms], *flags: str) -> list[dict[str, str]]:
    """The frames, if there are any, are given as a file."""
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, "structures.extxyz"))] if frames else []
        for file in files:
            ase.io.write(file, frames)
        words = [sys.executable, "main.py", command, model, *files, *flags]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return list(csv.DictReader(io.StringIO(done.stdout)))
