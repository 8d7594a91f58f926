"""SEGNN for atoms: train it, load it, and predict, relax, screen and compare catalysts with it.

It is also a fairchem plugin.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import UserError
from .moved import forward_old_modules
from .network_hooks import ON_NEW_NETWORK

if TYPE_CHECKING:
    from .inference.calculator import SEGNNCalculator
    from .library.activities import activity
    from .library.loading import load_model
    from .library.prediction import predict
    from .library.relaxing import relax
    from .library.screening import screen
    from .library.selecting import select
    from .library.slabs import surface
    from .library.training import train
    from .models.parts import register

__version__ = "0.4.0"
__all__ = [
    "SEGNNCalculator",
    "UserError",
    "activity",
    "load_model",
    "predict",
    "register",
    "relax",
    "screen",
    "select",
    "surface",
    "train",
]

_HOMES = {
    "SEGNNCalculator": "inference.calculator",
    "activity": "library.activities",
    "load_model": "library.loading",
    "predict": "library.prediction",
    "register": "models.parts",
    "relax": "library.relaxing",
    "screen": "library.screening",
    "select": "library.selecting",
    "surface": "library.slabs",
    "train": "library.training",
}


def _offer_to_kernels(network: Any, edge_frames: bool) -> None:
    from .kernels import take_over

    take_over(network, edge_frames)


ON_NEW_NETWORK.append(_offer_to_kernels)
forward_old_modules()


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without torch.
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("kernels", "nn", "testing"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "kernels", "nn", "testing"]
