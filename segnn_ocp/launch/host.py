"""What launching asks of the program that trains."""

import gc
import importlib
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol, cast

from ..console import is_command
from ..errors import UserError
from ..training.optimizers import optimizer_classes
from .jobs import Job

HOST_MODULE = "segnn_ocp.plugin.host"


class Host(Protocol):
    def registered(self, kind: str, name: str) -> Any:
        """The class of the `model` or `dataset` of that name."""

    def run_job(self, job: Job, local_rank: int = 0) -> Path:
        """Run as one rank, on the GPU of that number, and return the results' folder.

        Raises `Stopped` after saving, if a signal asked for it.
        """


class Catalogue:
    """For `config.checking`. The host is loaded only once a config is good enough to need it."""

    def registered(self, kind: str, name: str) -> Any:
        return load_host().registered(kind, name)

    def optimizers(self) -> dict[str, Any]:
        return optimizer_classes()


def load_host() -> Host:
    try:
        version = metadata.version("fairchem-core")
    except metadata.PackageNotFoundError:
        version = None
    if version is None or not version.startswith("1."):
        instead = (
            f"this environment has {version}, which `fairchem -c configs/fairchem2/...` uses"
            if version
            else "it is missing"
        )
        raise UserError(
            f"--mode needs the trainer of fairchem 1.10, but {instead}.\nRun `make install "
            f"STACK=current`, or{' in another environment' if version else ''}: pip install "
            "--no-deps --ignore-requires-python fairchem-core==1.10.0"
        )
    if HOST_MODULE not in sys.modules and gc.isenabled() and is_command():
        # A third of this import's time would go into searching the libraries' objects for garbage.
        gc.disable()
        try:
            importlib.import_module(HOST_MODULE)
            gc.freeze()
        finally:
            gc.enable()
    return cast(Host, importlib.import_module(HOST_MODULE))
