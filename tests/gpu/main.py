"""The command line with two emulated GPUs, in this process and in the ranks that it spawns."""

import atexit
import sys

from segnn_ocp.cli import main
from segnn_ocp.launch.host import load_host


def emulate(count):
    """For the rest of this process."""
    load_host()
    from tests.gpu.emulation import emulated_gpus

    emulation = emulated_gpus(count)
    emulation.__enter__()
    atexit.register(emulation.__exit__, None, None, None)


if __name__ in ("__main__", "__mp_main__"):
    emulate(2)
if __name__ == "__main__":
    sys.exit(main())
