"""What physics demands of an adsorption energy holds for any weights, so these models are
untrained.
"""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import add_adsorbate, fcc111, fcc211, molecule
from ase.neighborlist import neighbor_list

from segnn_ocp.config.files import read_config
from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.structures.batch import collate
from segnn_ocp.structures.structure import Structure
from tests.support import ROOT, assert_exact, orthogonal


@pytest.fixture(scope="module", params=["small", "segnn_plus"])
def model(request):
    settings = read_config(ROOT / f"configs/is2re/{request.param}.yml")["model"]
    settings = {**settings, "num_layers": 3, "width": 16, "roles": "geometry"}
    del settings["name"]
    torch.manual_seed(0)
    model = AtomsSEGNN(**settings).double().eval()
    model.adsorbate_offsets.normal_()
    model.position_head.linears[-1].weight.data.normal_(std=0.1)
    return model


@torch.no_grad()
def energy(model, atoms):
    structure = model.input_rule.with_roles(Structure.from_atoms(atoms))
    return model(collate([structure], model.input_rule, np.float64))["energy"].item()


def rough_alloy(seed, size=3):
    rng = np.random.default_rng(seed)
    atoms = (fcc211 if seed % 2 else fcc111)("Pd", (size, size, 5), vacuum=9.0)
    atoms.symbols[rng.random(len(atoms)) < 0.4] = "Ag"
    add_adsorbate(
        atoms, molecule(["CH3OH", "NO", "H2O"][seed % 3]), 3.0, tuple(rng.uniform(0, 5, 2))
    )
    atoms.positions += rng.normal(0, 0.06, atoms.positions.shape)
    atoms.set_tags(0)
    return atoms


@pytest.mark.parametrize("seed", range(4))
def test_the_energy_grows_with_the_cell_and_keeps_its_symmetry(model, seed):
    atoms, rng = rough_alloy(seed), np.random.default_rng(seed)
    larger, turn = atoms * (2, 1 + seed % 2, 1), orthogonal(seed % 2, seed).numpy()
    larger.positions += rng.normal(0, 5, 3)
    larger.wrap()
    larger = Atoms(larger.numbers, larger.positions @ turn, cell=larger.cell @ turn, pbc=larger.pbc)
    found = energy(model, larger[rng.permutation(len(larger))])
    assert found == pytest.approx(len(larger) // len(atoms) * energy(model, atoms), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_only_atoms_within_reach_count(model, seed):
    atoms = rough_alloy(seed, 6)
    i, j = neighbor_list("ij", atoms, model.input_rule.adsorbate_reach)
    near, changed = np.unique(i[atoms.numbers[j] < 10]), atoms.copy()
    far = np.setdiff1d(np.flatnonzero(atoms.numbers > 10), near)
    changed.symbols[far] = "Au"
    del changed[far[::7]]
    assert energy(model, changed) == pytest.approx(energy(model, atoms), abs=1e-9)
    assert collate([model.input_rule.with_roles(Structure.from_atoms(atoms))], model.input_rule)[
        "nodes"
    ].tolist() == sorted({*near, *np.flatnonzero(atoms.numbers < 10)})


def on_platinum(size, site="fcc"):
    atoms = fcc111("Pt", (size, size, 4), vacuum=9.0)
    add_adsorbate(atoms, "O", 1.2, site)
    atoms.set_tags(0)
    return atoms


def test_clean_surface_adds_nothing_and_the_two_hollows_differ(model):
    assert energy(model, on_platinum(10)) == pytest.approx(energy(model, on_platinum(6)), abs=1e-9)
    assert abs(energy(model, on_platinum(6, "hcp")) - energy(model, on_platinum(6))) > 1e-4


@pytest.mark.parametrize("seed", range(2))
def test_the_energy_is_continuous_wherever_the_graph_changes(model, seed):
    """The molecule slides and rises.

    Where an atom or an edge comes or goes, bisection finds the place.
    """
    start, rule = rough_alloy(seed), model.input_rule

    def moved(share):
        atoms = start.copy()
        atoms.positions[atoms.numbers < 10] += share * np.array([2.0, 0.7, 1.0])
        return atoms

    def sizes(share):
        batch = collate([rule.with_roles(Structure.from_atoms(moved(share)))], rule, np.float64)
        return len(batch["nodes"]), len(batch["near"])

    changes = 0
    for low, kind in [(0.0, 0), (0.25, 1), (0.5, 0), (0.75, 1)]:
        high, before = low + 0.25, sizes(low)[kind]
        if sizes(high)[kind] != before:
            for _ in range(22):
                middle = (low + high) / 2
                low, high = (middle, high) if sizes(middle)[kind] == before else (low, middle)
            assert energy(model, moved(high)) == pytest.approx(energy(model, moved(low)), abs=1e-5)
            changes += 1
    assert changes >= 2


def test_a_refinement_is_a_second_look_at_the_moved_atoms():
    """In a molecule so small that all atoms stay within the cutoff, and near enough."""
    settings = {"cutoff": 9.0, "smooth_cutoff": True, "norm": None, "num_layers": 2, "width": 8}
    torch.manual_seed(0)
    model = AtomsSEGNN(relaxed_position_head=True, refinements=2, **settings).double().eval()
    atoms = molecule("CH3OH")

    @torch.no_grad()
    def outputs(refinements, moves=0):
        model.refinements = refinements
        moved = Atoms(atoms.numbers, atoms.positions + np.asarray(moves))
        return model(collate([Structure.from_atoms(moved)], model.input_rule, np.float64))

    assert_exact(outputs(2), outputs(0))  # a new model moves nothing
    model.position_head.linears[-1].weight.data.normal_(std=0.05)
    moves = outputs(0)["displacement"]
    moves = moves + outputs(0, moves)["displacement"]
    assert 0.01 < moves.abs().max() < 1
    last = outputs(0, moves)
    assert_exact(outputs(2)["energy"], last["energy"])
    assert_exact(outputs(2)["displacement"], moves + last["displacement"])
