"""Data and helpers that several test files share."""

import csv
import io
import json
import os
import re
import resource
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import ase.io
import numpy as np
import torch
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from e3nn import o3

from segnn_ocp.config.files import parse_override
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.structures.structure import Structure

ROOT = Path(__file__).parents[1]
HAS_FAIRCHEM_2 = not version("fairchem-core").startswith("1.")
TINY = [
    "--config-yml=configs/is2re/small.yml",
    "--model.num_layers=1",
    "--model.irreps_hidden=6x0e+2x1o",
    "--model.width=8",
    "--model.cutoff=3.5",
    "--dataset.train.noisy_nodes.sigma=0.05",
    "--optim.optimizer=AdamW",
    "--optim.lr_initial=5e-3",
    "--optim.optimizer_params.weight_decay=1e-3",
    "--optim.max_epochs=2",
    "--optim.batch_size=4",
    "--optim.eval_batch_size=4",
    "--optim.eval_every_epochs=1",
    "--optim.num_workers=0",
]


def as_overrides(flags):
    """All but the first, which names the config."""
    pairs = (flag.removeprefix("--").split("=") for flag in flags[1:])
    return {key: parse_override(key, text) for key, text in pairs}


def slabs(count, seed=0):
    """Rattled slabs of two sizes with an adsorbate and made-up labels."""
    rng, structures = np.random.default_rng(seed), []
    for index in range(count):
        atoms = fcc111("Cu", (2, 1 + index % 2, 3), vacuum=6.0)
        atoms.symbols[rng.random(len(atoms)) < 0.4] = "Pt"
        tags = [*(atoms.get_tags() < 3).astype(int), 2]
        add_adsorbate(atoms, "HO"[index % 3 == 0], 1.5, "fcc")
        atoms.set_tags(tags)
        atoms.positions += rng.normal(0, 0.05, atoms.positions.shape)
        atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 0))
        relaxed = (
            atoms.positions
            + rng.normal(0, 0.1, atoms.positions.shape) * (atoms.get_tags() > 0)[:, None]
        )
        label = round(rng.normal(-1, 0.5), 4)
        structures.append(
            Structure.from_atoms(
                atoms, id=str(100 - 9 * index), label=label, relaxed_positions=relaxed
            )
        )
    return structures


def write_extxyz(path, structures, key="y_relaxed", **info):
    frames = []
    for index, structure in enumerate(structures):
        atoms = structure.to_atoms()
        atoms.info = {"sid": structure.id, **{name: values[index] for name, values in info.items()}}
        if key:
            atoms.info[key] = structure.label
        if structure.relaxed_positions is not None:
            atoms.arrays["pos_relaxed"] = structure.relaxed_positions
        frames.append(atoms)
    ase.io.write(path, frames, format="extxyz")
    return Path(path)


def csv_rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def energies(text):
    return np.array([float(row["energy_eV"]) for row in csv_rows(text)])


def metrics_of(run_id):
    return json.loads(Path("results", run_id, "metrics.json").read_text())


def weights_of(run_id, name="checkpoint.pt"):
    state = read_checkpoint(Path("checkpoints", run_id, name))["state_dict"]
    return torch.cat([tensor.flatten() for tensor in state.values()])


def wait_for(condition, seconds=360):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def full_disk(room):
    """No file grows beyond `room` bytes, whoever writes it. Python would cut its bytecode short."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with patch.object(sys, "dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def finish(process, status=0):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def fairchem_2(config, *overrides, path=""):
    """Runs its command, and returns all that it said."""
    command = [Path(sys.executable).with_name("fairchem"), "-c", config, *overrides]
    environment = {**os.environ, "PATH": path}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout + result.stderr


def orthogonal(reflect, seed=0):
    matrix = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return torch.tensor(matrix * np.sign(np.linalg.det(matrix)) * (-1 if reflect else 1))


def representation(irreps, matrix):
    """The irreps' matrix in float64; e3nn's own goes through the default dtype."""
    torch.set_default_dtype(torch.float64)
    try:
        return o3.Irreps(irreps).D_from_matrix(matrix)
    finally:
        torch.set_default_dtype(torch.float32)


def assert_exact(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-9)


class RunsCode:
    """Unpickling this creates a file."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return open, (str(self.marker), "w")


SMALL_POTENTIAL = [
    "--config-yml=configs/s2ef/small.yml",
    "--model.num_layers=1",
    "--model.irreps_hidden=16x0e+4x1o",
    "--model.cutoff=4.0",
    "--model.density_basis=8",
    "--model.density_channels=8",
    "--model.density_radial_channels=8",
    "--optim.batch_size=8",
    "--optim.max_epochs=1",
]


def emt_start(seed):
    """Oxygen above a rattled copper slab whose lower layer is fixed."""
    rng, atoms = np.random.default_rng(seed), fcc111("Cu", (2, 2, 2), vacuum=6.0, periodic=True)
    add_adsorbate(atoms, "O", rng.uniform(1.0, 1.7), ["fcc", "hcp"][seed % 2])
    atoms.positions[4:] += rng.normal(0, 0.08, (5, 3))
    atoms.set_tags(0)
    atoms.info, atoms.constraints = {}, [FixAtoms(range(4))]
    return atoms


def emt_frames(seed):
    """Its relaxation with ASE's EMT."""
    atoms, frames = emt_start(seed), []
    atoms.calc = EMT()
    for _ in BFGS(atoms, logfile=None).irun(fmax=0.01):
        frames.append(atoms.copy())
        results = {"energy": atoms.get_potential_energy(), "stress": atoms.get_stress()}
        frames[-1].calc = SinglePointCalculator(
            frames[-1], **results, forces=atoms.get_forces(apply_constraint=False)
        )
    return frames


def blocks(page, language):
    """The code blocks of a page of the manual."""
    return re.findall(
        rf"```{language}[^\n]*\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL
    )
