"""Released modules that have moved still import from their old places."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_KERNELS = """compiled edges layout manual products sparse tiles frames frames.first_layer frames.gate frames.messages
frames.rotations frames.tile frames.weights vectors vectors.attribute vectors.first_layer vectors.gate vectors.linear
vectors.messages vectors.nodes vectors.pair vectors.routes vectors.stack vectors.tile vectors.weights"""
MOVED = {
    **{f"nn.{name}": f"kernels.{name}" for name in _KERNELS.split()},
    "nn.reference": "testing.reference",
    "nn.stacked": "kernels.stand_ins",
    "plugin.collective": "launch.collective",
    "plugin.config": "launch.checking",
    "plugin.config_files": "config.files",
    "plugin.dataset": "tasks.dataset",
    "plugin.is2re": "tasks.is2re",
    "plugin.jobs": "launch.jobs",
    "plugin.loader": "tasks.loader",
    "plugin.ranks": "launch.ranks",
    "plugin.schema": "config.schema",
    "plugin.slurm": "launch.slurm",
    "plugin.splits": "config.splits",
    "plugin.stopping": "launch.stopping",
    "plugin.structures": "tasks.structures",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = name.startswith("segnn_ocp.") and name.removeprefix("segnn_ocp.") in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("segnn_ocp.")]
        sys.modules[module.__name__] = importlib.import_module(f"segnn_ocp.{new}")


def forward_old_modules() -> None:
    sys.meta_path.insert(0, _Forwarder())


def found_elsewhere(module: str, **places: str) -> Any:
    """A module's `__getattr__` for single names that have left it, each given as `module:name`."""

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        place, _, new_name = places[name].partition(":")
        return getattr(importlib.import_module(f"segnn_ocp.{place}"), new_name or name)

    return find
