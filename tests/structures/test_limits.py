"""Structures and options of absurd size get a result or a refusal, in little time and memory."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc111

from tests.support import ROOT, energies, finish

STRESS = ROOT / "tests/cases/stress"
CAPPED = """
import contextlib, io, json, resource, sys, time
import psutil
from segnn_ocp.cli import main
memory = psutil.Process().memory_info().vms + 3 * 2**30
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 90,) * 2)
outcomes = []
for words in json.loads(sys.argv[1]):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        outcomes.append((main([*words, "--device=cpu"]), out.getvalue(), err.getvalue()))
with open("outcomes.json", "w") as file:
    json.dump(outcomes, file)
"""


@pytest.fixture
def capped(start):
    """Runs commands in one process, and returns the status and the two outputs of each."""

    def run(*commands):
        finish(start(json.dumps([list(map(str, words)) for words in commands]), code=CAPPED))
        return json.loads(Path("outcomes.json").read_text())

    return run


def adslab(height=20.0):
    atoms = fcc111("Cu", (2, 2, 3), vacuum=7, periodic=True)
    add_adsorbate(atoms, "O", 1.2, "fcc")
    atoms.cell[2, 2] = height
    atoms.info = {}
    return atoms


def test_a_very_long_cell_gives_the_energy_of_a_short_one(capped, potential):
    ase.io.write("long.traj", [adslab(height) for height in (30, 1e3, 1e5, 3e6, 1e8)])
    ase.io.write("too_long.traj", adslab(1e12))
    *results, case, too_long = capped(
        *(["predict", model, "long.traj"] for model in ("metals", potential)),
        ["predict", "metals", STRESS / "huge_c.extxyz"],
        ["predict", "metals", "too_long.traj"],
    )
    for _, out, _ in results:
        assert energies(out) == pytest.approx([energies(out)[0]] * 5, abs=1e-4)
    assert case[0] == 0 or "limit" in case[2]
    assert "longer than the limit" in too_long[2]


def test_a_far_atom_adds_the_same_however_far_it_is(capped, potential):
    frames = []
    for pbc in ([1, 1, 0], [1, 0, 0], [0, 0, 0]):
        for height in (40, 400, 9e4):
            frames.append(adslab() * (3, 2, 1) + Atoms("O", [(0, 0, height)]))
            frames[-1].pbc = pbc
    ase.io.write("far.traj", frames)
    (_, out, _), case = capped(
        ["predict", potential, "far.traj"],
        ["predict", potential, STRESS / "atom_far_above_slab.extxyz"],
    )
    assert np.ptp(energies(out).reshape(3, 3), axis=1).max() < 1e-3
    assert case[0] == 0 or "limit" in case[2]


def test_screening_refuses_or_manages_what_is_huge(capped):
    bare = adslab()[:-1]
    tall, island = bare.copy(), bare.copy()
    tall.cell[2, 2] = 1e7
    island.set_cell(bare.cell * [[1e5], [1e5], [1]])
    for name, atoms in {"bare": bare, "tall": tall, "island": island}.items():
        atoms.write(f"{name}.traj")
    words = ["screen", "metals", "--molecule=OH"]
    usual, high, wide, turned = capped(
        *([*words, f"{name}.traj"] for name in ("bare", "tall", "island")),
        [*words, "--bulk=Pt", "--orientations=1000000000"],
    )
    assert energies(high[1]) == pytest.approx(energies(usual[1]), abs=1e-4)
    assert wide[0] == 0 or "island.traj" in wide[2]
    assert "--orientations may be at most 360" in turned[2]
