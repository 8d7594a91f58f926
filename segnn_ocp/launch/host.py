"""What launching asks of the program that trains."""

import importlib
from typing import TYPE_CHECKING, Any, Protocol, cast

if TYPE_CHECKING:
    from .jobs import Job

HOST_MODULE = "segnn_ocp.plugin.host"


class Host(Protocol):
    def registered(self, kind: str, name: str) -> Any:
        """The class of the `model` or `dataset` of that name."""

    def run_job(self, job: "Job", local_rank: int = 0) -> None:
        """Run as one rank, on the GPU of that number. Raises `Stopped` after saving, if a signal asked for it."""


def load_host() -> Host:
    return cast(Host, importlib.import_module(HOST_MODULE))
