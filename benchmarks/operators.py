"""Device operators and waits in one training step, counted on the tests' emulated GPU.

Data: OC20 records, from `segnn-ocp download oc20`; QM9 from the package qm9pack; N-body systems
that are simulated here.
"""

import argparse
import importlib
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.plugin.run import trainer_arguments
from segnn_ocp.plugin.trainer import SEGNNTrainer

from .shapes import CONFIGS, add_data_arguments, job_for


class _Counted(Exception):
    pass


def count(shape: str, source: str, emulation: Any, folder: Path) -> None:
    class Counting(SEGNNTrainer):
        def after_step(self) -> None:
            super().after_step()
            if self.step == 2:
                print(
                    f"{shape}: {emulation.operators.total():,} operators, "
                    f"{emulation.waits.total()} waits"
                )
                raise _Counted
            emulation.operators.clear()
            emulation.waits.clear()

    job = job_for(shape, source, {"optim.num_workers": 0}, RunOptions("train", folder))
    with suppress(_Counted):
        Counting(**trainer_arguments(job, 0)).train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--shapes", nargs="+", choices=CONFIGS, default=list(CONFIGS))
    arguments = parser.parse_args()
    with (
        importlib.import_module("tests.gpu.emulation").emulated_gpus() as emulation,
        tempfile.TemporaryDirectory() as folder,
    ):
        for shape in arguments.shapes:
            count(shape, arguments.oc20, emulation, Path(folder))


if __name__ == "__main__":
    main()
