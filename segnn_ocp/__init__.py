"""SEGNN as a fairchem plugin."""

from typing import Any

from .errors import UserError
from .moved import forward_old_modules

__all__ = ["SEGNNCalculator", "UserError", "screen"]

forward_old_modules()


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without torch.
    if name == "SEGNNCalculator":
        from .atoms.calculator import SEGNNCalculator

        return SEGNNCalculator
    if name == "screen":
        from .results.screening import screen

        return screen
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
