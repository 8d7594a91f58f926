"""The C++ step gives what the torch model gives, and the calculator uses it where it can."""

import copy
import pickle

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

import segnn_ocp
from segnn_ocp import SEGNNCalculator, UserError
from segnn_ocp.errors import DataWarning
from segnn_ocp.native.step import NativeStep
from segnn_ocp.trust.extrapolation import GRADES
from tests.native.potentials import needs_compiler, random_potential, random_structure
from tests.support import emt_start

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::segnn_ocp.errors.DataWarning")]
SEEDS = st.integers(0, 2**31)


def results_of(calculator, atoms):
    calculator.get_potential_energy(atoms)
    return dict(calculator.results)


def assert_as_in_torch(calculator, model, atoms):
    """Each result may be off by what float32 makes of its largest number."""
    found = results_of(calculator, atoms)
    assert calculator._predictor.native
    exact = results_of(SEGNNCalculator(copy.deepcopy(model), dtype="float64", native=False), atoms)
    assert found.keys() == exact.keys()
    for name in exact.keys() - {"flags"}:
        size = np.abs(np.nan_to_num(exact[name], posinf=0)).max()
        tolerance = 1e-4 * size + 1e-5 * (len(atoms) if "energy" in name else 1)
        np.testing.assert_allclose(found[name], exact[name], atol=tolerance, rtol=0, err_msg=name)
    return exact


@pytest.mark.parametrize("order", [4, pytest.param(1, marks=pytest.mark.slow)])
@given(seed=SEEDS)
def test_random_models_on_random_structures(order, seed):
    rng = np.random.default_rng(seed)
    model = random_potential(rng, order)
    calculator = SEGNNCalculator(model)
    for _ in range(3):  # one calculator meets new elements and sizes
        assert_as_in_torch(calculator, model, random_structure(rng))


def test_dot_products():
    rng = np.random.default_rng(5)
    shape = {"num_layers": 2, "irreps_hidden": "6x0e+3x1o", "dot_products": 5}
    model = random_potential(rng, 4, **shape)
    assert_as_in_torch(SEGNNCalculator(model), model, emt_start(0))


def test_the_random_cases_have_forces_grades_and_contacts():
    rng = np.random.default_rng(0)
    calculator = SEGNNCalculator(random_potential(rng, 4))
    with pytest.warns(DataWarning, match="closer than any"):
        results = [results_of(calculator, random_structure(rng)) for _ in range(20)]
    assert 0.01 < np.median([np.abs(each["forces"]).max() for each in results]) < 1e4
    assert all(each[GRADES].min() > 0 for each in results)


def test_hundreds_of_neighbours_and_atoms_far_from_the_origin():
    model = random_potential(np.random.default_rng(1), 4)
    dense = bulk("H", "fcc", a=1.5).repeat((2, 1, 1))
    dense.rattle(0.03)
    dense.positions += 9_000
    assert_as_in_torch(SEGNNCalculator(model), model, dense)


@pytest.mark.parametrize("seed", range(3))
def test_threads_share_a_large_structure(seed):
    rng = np.random.default_rng(seed)
    model = random_potential(rng, 4)
    atoms = bulk("Cu", cubic=True, a=4.4).repeat((5, 5, 3))
    atoms.numbers[::7] = 8
    atoms.rattle(0.2)
    torch.set_num_threads(3)
    try:
        calculator = SEGNNCalculator(model)
        assert_as_in_torch(calculator, model, atoms)
        again = SEGNNCalculator(model).get_forces(atoms)
    finally:
        torch.set_num_threads(1)
    assert (again == calculator.get_forces(atoms)).all()


def test_an_ensemble():
    rng = np.random.default_rng(2)
    model = segnn_ocp.load_model([random_potential(rng, 4) for _ in range(3)])
    exact = assert_as_in_torch(SEGNNCalculator(model), model, emt_start(0))
    assert exact["forces_spread"].min() > 1e-3


def test_moves_strains_and_swaps_under_one_neighbour_list(potential):
    model = segnn_ocp.load_model(potential)
    calculator = SEGNNCalculator(model)
    atoms = emt_start(1)
    atoms.constraints = []
    for step in range(8):
        atoms.rattle(0.07, seed=step)
        atoms.set_cell(atoms.cell * 0.995, scale_atoms=True)
        atoms.numbers[:] = np.roll(atoms.numbers, step % 2)
        assert_as_in_torch(calculator, model, atoms)
    assert 1 < calculator._predictor.search.searches < 8


def test_atoms_in_one_place_are_named_also_between_two_searches(potential):
    calculator = SEGNNCalculator(potential)
    pair = Atoms("Cu2", [(0, 0, 0), (0.25, 0, 0)])
    calculator.get_forces(pair)
    pair.positions[1] = 0
    with pytest.raises(UserError, match="atoms 0 and 1"):
        calculator.get_forces(pair)


def test_the_calculator_and_relax_use_it_by_themselves(potential, cli, monkeypatch):
    calls = []
    call = NativeStep.__call__
    monkeypatch.setattr(NativeStep, "__call__", lambda *given: calls.append(1) or call(*given))
    SEGNNCalculator(potential, native=False).get_forces(emt_start(0))
    assert not calls
    SEGNNCalculator(potential, "cpu").get_forces(emt_start(0))
    assert len(calls) == 1
    ase.io.write("start.extxyz", emt_start(0))
    cli("relax", potential, "start.extxyz", "--out=relaxed.extxyz", "--steps=3", "--device=cpu")
    assert len(calls) == 5


def test_a_calculator_that_has_run_can_be_copied(potential):
    calculator = SEGNNCalculator(potential)
    calculator.get_forces(emt_start(0))
    for clone in (copy.deepcopy(calculator), pickle.loads(pickle.dumps(calculator))):
        assert (clone.get_forces(emt_start(1)) == calculator.get_forces(emt_start(1))).all()


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"irreps_hidden": "4x0e+2x1o+1x2e"}, "scalars and vectors"),
        ({"l_attributes": 2}, "l_attributes: 1"),
        ({"soft_edges": True}, "soft_edges"),
        ({"gate_activation": "silu"}, "gate_activation"),
        ({"forces": "direct"}, "forces: gradient"),
        ({"layer": "se_linear"}, "no layer but segnn"),
        ({"radial_basis": 0}, "radial_basis"),
    ],
)
def test_torch_computes_what_it_does_not_cover_and_says_so_once(settings, reason, caplog):
    model = random_potential(np.random.default_rng(3), 4, num_layers=1, **settings)
    calculator = SEGNNCalculator(model)
    for seed in range(2):
        forces = calculator.get_forces(emt_start(seed))
    (line,) = [text for text in caplog.messages if "native step" in text]
    assert reason in line
    assert (forces == SEGNNCalculator(model, native=False).get_forces(emt_start(1))).all()


def test_a_hook_of_the_users_is_not_passed_over(potential, caplog):
    model = segnn_ocp.load_model(potential)
    plain = SEGNNCalculator(model).get_forces(emt_start(0))
    model.network.readout.register_forward_hook(lambda _, __, out: {k: 2 * out[k] for k in out})
    np.testing.assert_allclose(
        SEGNNCalculator(model).get_forces(emt_start(0)), 2 * plain, atol=1e-4
    )
    assert "no hooks" in caplog.text
