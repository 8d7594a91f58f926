"""SEGNN as a fairchem plugin."""

from typing import Any

from .errors import UserError

__all__ = ["SEGNNCalculator", "UserError"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without torch.
    if name == "SEGNNCalculator":
        from .atoms.calculator import SEGNNCalculator

        return SEGNNCalculator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
