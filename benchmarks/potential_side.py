"""One side of `benchmarks.versus_mace`, in that side's environment.

It prints its result as JSON.
"""

import json
import resource
import sys
import time
from contextlib import suppress
from typing import Any

import ase.io
import numpy as np
from ase.build import bulk

REPEATS = {
    96: (2, 2, 3),
    1_000: (5, 5, 5),
    10_000: (10, 25, 5),
    100_000: (20, 25, 25),
    200_000: (40, 25, 25),
}


class TimeIsUp(Exception):
    pass


def calculator(side: str, path: str) -> Any:
    if side == "mace":
        from mace.calculators import MACECalculator

        return MACECalculator(path, device="cpu", default_dtype="float32")
    from segnn_ocp import SEGNNCalculator

    return SEGNNCalculator(path, "cpu", native=False)  # torch against torch


def train_mace(seconds: str, *flags: str) -> dict[str, float]:
    """Its own trainer, which ends with the first epoch that goes beyond the time and keeps its best
    checkpoint.
    """
    from mace import tools
    from mace.cli import run_train

    loop: Any = sys.modules["mace.tools.train"]
    one_epoch = loop.train_one_epoch
    whole_loop = tools.train
    epochs = []

    def epoch_if_in_time(*args: Any, **kwargs: Any) -> None:
        if time.process_time() > float(seconds):
            raise TimeIsUp
        epochs.append(one_epoch(*args, **kwargs))

    def until_time_is_up(*args: Any, **kwargs: Any) -> None:
        with suppress(TimeIsUp):
            whole_loop(*args, **kwargs)

    loop.train_one_epoch = epoch_if_in_time
    tools.train = until_time_is_up
    sys.argv = ["mace_run_train", *flags]
    run_train.main()
    return {"epochs": len(epochs)}


def errors(side: str, path: str, data: str) -> dict[str, float]:
    """RMSEs in meV per atom and meV/Å."""
    model = calculator(side, path)
    energies = []
    forces = []
    for atoms in ase.io.read(data, ":"):
        energies.append(
            (model.get_potential_energy(atoms) - atoms.get_potential_energy()) / len(atoms)
        )
        forces.append(model.get_forces(atoms) - atoms.get_forces(apply_constraint=False))
    predicted = {"energy": np.array(energies), "forces": np.concatenate(forces)}
    return {name: 1e3 * float(np.sqrt(np.mean(values**2))) for name, values in predicted.items()}


def cost(side: str, path: str, element: str, atoms: str) -> dict[str, float]:
    """The fastest of several calls after a small move, as in dynamics, and the whole process's peak
    memory.
    """
    crystal = bulk(element, "diamond", cubic=True).repeat(REPEATS[int(atoms)])
    model = calculator(side, path)
    times: list[float] = []
    calls = {96: 30, 1_000: 6, 10_000: 3}.get(len(crystal), 1)
    while len(times) < calls:
        crystal.rattle(0.002, seed=len(times))
        started = time.process_time()
        model.get_forces(crystal)
        times.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"microseconds": 1e6 * min(times) / len(crystal), "gigabytes": peak / 1e9}


if __name__ == "__main__":
    tasks: dict[str, Any] = {"train_mace": train_mace, "errors": errors, "cost": cost}
    print("\n" + json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
