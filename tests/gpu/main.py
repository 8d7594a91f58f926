"""The command line with two emulated GPUs, in this process and in the ranks that it spawns."""

import sys

import segnn_ocp.plugin  # noqa: F401
from segnn_ocp.cli import main
from tests.gpu.emulation import emulated_gpus

if __name__ in ("__main__", "__mp_main__"):
    emulation = emulated_gpus(2)
    emulation.__enter__()
if __name__ == "__main__":
    sys.exit(main())
