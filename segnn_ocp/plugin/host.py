"""fairchem 1.10 as a `launch.host.Host`."""

from .compat import registered
from .run import run_job

__all__ = ["registered", "run_job"]
