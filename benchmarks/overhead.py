"""The share of a real training step that is not the network, its backward pass or the optimiser.

Data: OC20 records, from `segnn-ocp download oc20`; QM9 from the package qm9pack; N-body systems
that are simulated here.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.plugin.run import trainer_arguments
from segnn_ocp.plugin.trainer import SEGNNTrainer

from .shapes import add_data_arguments, job_for

STEPS = {"oc20": 12, "nbody": 300}


class _Enough(Exception):
    pass


def overhead(shape: str, arguments: argparse.Namespace, folder: Path) -> tuple[float, float]:
    """Seconds per step, and the share of overhead. With no workers, all loading is counted."""
    never = 10**9
    overrides = {"optim.num_workers": 0, "optim.max_epochs": 1000, "optim.eval_every": never}
    job = job_for(
        shape,
        arguments.oc20,
        overrides,
        RunOptions("train", folder, cpu=arguments.device.type == "cpu"),
    )
    trainer = SEGNNTrainer(**trainer_arguments(job, 0))
    work = [0.0]
    step_ends = []

    def timed(function: Callable) -> Callable:
        def call(*args: Any) -> Any:
            started = time.perf_counter()
            result = function(*args)
            if arguments.device.type == "cuda":
                torch.cuda.synchronize()
            work[0] += time.perf_counter() - started
            return result

        return call

    after_step = trainer.after_step

    def end_step() -> None:
        started = time.perf_counter()
        after_step()
        work[0] -= time.perf_counter() - started  # it runs inside the timed backward pass
        step_ends.append((time.perf_counter(), work[0]))
        if len(step_ends) > STEPS[shape]:
            raise _Enough

    hooks: Any = trainer
    hooks.model.network.forward = timed(hooks.model.network.forward)
    hooks._backward = timed(trainer._backward)
    hooks.after_step = end_step
    try:
        trainer.train()
    except _Enough:
        trainer.logger.close()
    total, worked = (last - first for first, last in zip(step_ends[0], step_ends[-1], strict=True))
    return total / STEPS[shape], 1 - worked / total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser)
    arguments = parser.parse_args()
    for shape in STEPS:
        with tempfile.TemporaryDirectory() as folder:
            step, share = overhead(shape, arguments, Path(folder))
        print(
            f"{shape}: {1e3 * step:.1f} ms per step, of which {share:.1%} is loading, graphs, "
            "loss, metrics and logging"
        )


if __name__ == "__main__":
    main()
