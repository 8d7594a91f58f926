"""Untrained potentials of every shape that the C++ covers, and structures to try them on."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms

from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.models.scaling import Scaling
from segnn_ocp.models.trained import Model
from segnn_ocp.trust.extrapolation import Grader

ELEMENTS = [1, 8, 29, 78]
needs_compiler = pytest.mark.skipif(
    not any(map(shutil.which, ["c++", "g++", "clang++"])), reason="needs a C++ compiler"
)
BIN = Path(sys.executable).parent
needs_lammps = pytest.mark.skipif(
    needs_compiler.args[0] or not (BIN / "lmp").exists(),
    reason="needs a C++ compiler, and pip install 'lammps[mpi]'",
)


def random_potential(rng, order, **changes):
    def size(lowest, highest):
        return int(rng.integers(lowest, highest + 1))

    scalars = size(1, 21)
    vectors = size(0, 7)
    settings = {
        "forces": "gradient",
        "smooth_cutoff": True,
        "node_attribute": "smooth",
        "norm": None,
        "pooling": "sum",
        "embedding": "density",
        "density_order": order,
        "density_basis": size(1, 9),
        "density_channels": size(1, 7),
        "density_radial_channels": size(1, 9),
        "cutoff": rng.uniform(3.5, 5),
        "message_cutoff": [None, rng.uniform(2.5, 3.4)][size(0, 1)],
        "num_layers": size(0, 3),
        "irreps_hidden": f"{scalars}x0e" + f"+{vectors}x1o" * (vectors > 0),
        "readout": ["scalars", "per_atom"][size(0, 1)],
        "element_embedding": size(0, 5),
        "element_properties": bool(size(0, 1)),
        "radial_basis": size(1, 6),
        "repulsion": size(0, 3) > 0,
        "fitted": {"neighbors": 30.0, "closest": {"Cu-Cu": 2.2, "O-Cu": 1.6}},
        "dot_products": size(0, 1) * size(1, 9) if vectors and not changes else 0,
    } | changes
    with torch.random.fork_rng():
        torch.manual_seed(size(0, 2**31))
        network = AtomsSEGNN(**settings)
        for weight in network.parameters():  # some start at zero, which would hide them
            weight.data += 0.05 * torch.randn_like(weight)
    checkpoint = {
        "normalizers": {
            name: {"mean": rng.normal() * (name == "energy"), "rmsd": rng.uniform(0.5, 2)}
            for name in ("energy", "forces")
        },
        "elementrefs": {"energy": {"element_references": torch.tensor(rng.normal(size=119))}},
    }
    scaling = Scaling.of_checkpoint(
        checkpoint, list(network.predicts), network.forces == "gradient"
    )
    channels = network.network.irreps_hidden.num_irreps
    # It lacks the last element, whose grade must be infinite.
    grader = Grader.fitted(rng.normal(size=(200, 2 * channels)), rng.choice(ELEMENTS[:-1], 200))
    data = {"elements": ELEMENTS, "extrapolation": grader.stored()}
    return Model(network, scaling, data).eval()


def random_structure(rng):
    """From a lone atom in a tiny, skewed cell to a sparse gas; its closest pair may be at 0.4 Å."""
    elements = rng.choice(ELEMENTS, rng.integers(1, 4))
    while True:
        count = rng.choice([1, 2, 5, 17, 35])
        side = (count * rng.choice([14, 30, 300])) ** (1 / 3)
        cell = side * (np.eye(3) + np.tril(rng.uniform(-0.9, 0.9, (3, 3)), -1))
        pbc = [True, False, rng.random(3) < 0.5][rng.integers(3)]
        fractions = rng.uniform(-0.2, 1.2, (count, 3))
        atoms = Atoms(rng.choice(elements, count), scaled_positions=fractions, cell=cell, pbc=pbc)
        atoms.rotate(rng.uniform(0, 360), rng.normal(size=3), rotate_cell=True)
        if (atoms.get_all_distances(mic=True) + np.eye(count)).min() > 0.4:
            return atoms


def run_lammps(script, ranks=1, fails=False):
    """Returns what it said, from its log: when one rank aborts, MPI may drop its last output."""
    Path("in.lammps").write_text(script + "\n")
    command = [BIN / "mpiexec", "-n", str(ranks), BIN / "lmp", "-in", "in.lammps", "-echo", "none"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert bool(run.returncode) == fails, run.stdout + run.stderr
    return Path("log.lammps").read_text() + run.stderr
