"""The command line: argument parsing and printing. Commands import what they need when they run."""

import os
import sys
from collections.abc import Sequence

from ..console import reporting
from . import commands, training


def main(arguments: Sequence[str] | None = None) -> int:
    if "numpy" not in sys.modules:  # whose idle threads would spin on the cores that torch needs
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = list(sys.argv[1:] if arguments is None else arguments)
    is_command = bool(words) and not words[0].startswith("-")
    return reporting(
        lambda: commands.run(words) if is_command else training.run(words or ["--help"])
    )
