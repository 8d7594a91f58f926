"""A check of a new machine: versions, devices, SLURM, and the network's results on each device."""

import copy
import os
import platform
import time
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from ase.build import add_adsorbate, fcc111
from torch import Tensor

from ..errors import UserError, one_line
from ..models.atoms import AtomsSEGNN
from ..structures.batch import collate
from ..structures.structure import Structure
from .cluster import partitions
from .host import load_host
from .ranks import slurm_gave_gpus

TOLERANCE = 1e-3  # float32 gives about 1e-6
_PACKAGES = (
    "segnn-ocp",
    "torch",
    "e3nn",
    "numpy",
    "ase",
    "torch-geometric",
    "lmdb",
    "fairchem-core",
    "submitit",
)
# One model for each kernel.
_MODELS = ({"width": 64}, {"width": 32, "l_features": 2, "l_attributes": 2})


class Finding(NamedTuple):
    topic: str
    text: str
    remedy: str = ""  # set for a failure


def examine() -> Iterator[Finding]:
    yield Finding("Python", f"{platform.python_version()} on {platform.platform()}")
    for name in _PACKAGES:
        try:
            yield Finding(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            yield Finding(name, "not installed")
    try:
        load_host()
        yield Finding("trainer", "fairchem's OCP trainer can be imported")
    except (ImportError, UserError) as error:
        is_other_host = (
            find_spec("fairchem") is not None and find_spec("fairchem.core.units") is not None
        )
        remedy = "" if is_other_host else " ".join(str(error).split())
        yield Finding(
            "trainer",
            "fairchem 2's, so there is no --mode" if is_other_host else "cannot be imported",
            remedy,
        )
    yield from _slurm()
    yield Finding(
        "cpu", f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    )
    yield _trial(torch.device("cpu"))
    yield from _gpus()


def _slurm() -> Iterator[Finding]:
    try:
        known = partitions()
    except UserError as error:
        # Only --submit needs it, and a workstation may have the client and no cluster.
        yield Finding("SLURM", f"{error} --submit will not work here.")
        return
    if job := os.environ.get("SLURM_JOB_ID"):
        yield Finding(
            "SLURM",
            f"inside job {job}, CUDA_VISIBLE_DEVICES={os.environ.get('CUDA_VISIBLE_DEVICES')}",
        )
    for p in known:
        limit = "no time limit" if np.isinf(p.minutes) else f"at most {p.minutes / 60:g} hours"
        yield Finding(
            "partition",
            f"{p.name}{' (default)' if p.is_default else ''}: {limit}, "
            f"{' '.join(p.resources) or 'no GPUs'}",
        )
    if not known:
        yield Finding("SLURM", "not found, so there is no --submit")


def has_kernels(capability: tuple[int, int], architectures: list[str]) -> bool:
    """Machine code runs on later chips of its generation; PTX (`compute_`) is compiled for any
    later chip.
    """
    for name in architectures:
        kind, _, number = name.partition("_")
        built = divmod(int(number.rstrip("af")), 10) if number.rstrip("af").isdecimal() else None
        if built and built <= capability and (kind == "compute" or built[0] == capability[0]):
            return True
    return False


def _gpus() -> Iterator[Finding]:
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "no CUDA"
    if not torch.cuda.is_available():
        remedy = (
            "Check the driver with nvidia-smi, the modules that the job loads, and that torch is "
            "a CUDA build."
        )
        yield Finding(
            "GPU",
            f"none is visible to torch, built with {build}",
            remedy if slurm_gave_gpus() else "",
        )
        return
    for index in range(torch.cuda.device_count()):
        device = torch.device("cuda", index)
        major, minor = torch.cuda.get_device_capability(index)
        name = f"{torch.cuda.get_device_name(index)}, sm_{major}{minor}"
        built_for = torch.cuda.get_arch_list()
        if torch.version.hip or has_kernels((major, minor), built_for):
            yield Finding(str(device), f"{name}; this torch ({build}) has kernels for it")
            yield _trial(device)
        else:
            remedy = (
                "Install a torch that is built for it; for a new GPU, run `make install "
                "STACK=current`."
            )
            yield Finding(
                str(device),
                f"{name}; this torch has kernels only for {' '.join(built_for)}",
                remedy,
            )


def _trial(device: torch.device) -> Finding:
    slab = fcc111("Pt", (3, 3, 3), vacuum=8.0)
    add_adsorbate(slab, "O", 1.3, "fcc")
    slab.rattle(0.1)
    errors = []
    seconds = []
    for settings in _MODELS:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            model = AtomsSEGNN(num_layers=2, **settings)  # type: ignore[arg-type]
        structures = [Structure.from_atoms(slab)] * 4
        rule = model.input_rule
        exact = _step(copy.deepcopy(model).double(), collate(structures, rule, np.float64))
        try:
            batch = collate(structures, rule).to(device)
            on_device = _step(model.to(device), batch)
            started = time.perf_counter()
            _step(model, batch)
        except RuntimeError as error:
            return Finding(
                str(device),
                f"a step failed: {one_line(error)}",
                "Check the driver and this torch build.",
            )
        seconds.append(time.perf_counter() - started)
        errors += [float((a - b).norm() / b.norm()) for a, b in zip(on_device, exact, strict=True)]
    worst = float(np.max(errors))
    text = (
        f"a step takes {1e3 * seconds[0]:.0f} ms; output and gradient differ from float64 by "
        f"{worst:.0e}"
    )
    remedy = (
        "Do not train here. Unset TORCH_ALLOW_TF32_CUBLAS_OVERRIDE, or try model.kernels=false "
        "and another torch."
    )
    return Finding(str(device), text, "" if worst < TOLERANCE else remedy)


def _step(model: AtomsSEGNN, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    energy = model(batch)["energy"]
    gradients = torch.autograd.grad(energy.sum(), list(model.parameters()))
    return energy.detach().cpu().double(), torch.cat(
        [g.flatten() for g in gradients]
    ).cpu().double()
