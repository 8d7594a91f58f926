"""A potential's grades, and what the calculator, `predict` and `relax` make of them."""

import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from scipy.stats import spearmanr

import segnn_ocp
from segnn_ocp import SEGNNCalculator
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.support import SMALL_POTENTIAL, csv_rows, emt_start, orthogonal

GRADES = "extrapolation_grades"
pytestmark = pytest.mark.filterwarnings("ignore:.*(closer than any|never occurred|is no sum)")


def dimer(length=2.3):
    return Atoms("Cu2", [(0, 0, 0), (length, 0, 0)])


def grades_of(potential, *structures):
    return segnn_ocp.predict(potential, structures)[GRADES]


def test_one_training_atom_in_a_hundred_exceeds_1(potential, frames):
    grades = np.concatenate(segnn_ocp.predict(potential, frames)[GRADES])
    assert 0.7 < np.quantile(grades, 0.99) < 1.1


def test_what_training_lacked_has_a_high_grade(potential):
    with_gold = emt_start(0)
    with_gold.symbols[5] = "Au"
    pair, lone, foreign, usual = grades_of(potential, dimer(), Atoms("O"), with_gold, emt_start(99))
    assert min(*pair, *lone) > 2 > usual.max()
    assert np.flatnonzero(np.isinf(foreign)).tolist() == [5]


def test_it_rises_with_the_true_error(potential):
    shaken = [emt_start(seed) for seed in range(30)]
    for seed, atoms in enumerate(shaken):
        atoms.rattle(0.01 * seed, seed=seed)
        atoms.constraints = []
    found = segnn_ocp.predict(potential, shaken)
    true = [EMT().get_forces(atoms) for atoms in shaken]
    errors = np.linalg.norm(np.subtract(found["forces"], true), axis=2).max(1)
    assert spearmanr(np.max(found[GRADES], 1), errors)[0] > 0.7


def test_it_is_invariant_and_local(potential):
    atoms = emt_start(5)
    turned = atoms.copy()
    turned.constraints = []
    turned.set_cell(atoms.cell.array @ orthogonal(True).numpy(), scale_atoms=True)
    plain, after_turning, tiled = grades_of(potential, atoms, turned, atoms.repeat((2, 1, 1)))
    np.testing.assert_allclose(after_turning, plain, rtol=1e-3)
    np.testing.assert_allclose(tiled, np.tile(plain, 2), rtol=1e-3)


@pytest.mark.parametrize("native", [True, False])
def test_the_calculator_warns_once(potential, native):
    calculator = SEGNNCalculator(potential, native=native)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = []
        for atoms in (emt_start(99), dimer(), dimer(2.5)):
            calculator.get_forces(atoms)
            counts.append(sum("extrapolates" in str(each.message) for each in caught))
    assert counts == [0, 1, 1]
    assert calculator.results["flags"] == "extrapolating"


def test_grades_belong_to_the_weights_and_a_finished_run_gets_them_again(cli, potential, frames):
    run = ["--mode=train", *SMALL_POTENTIAL, f"--dataset.train.src={frames}", "--timestamp-id=a"]
    run += ["--dataset.train.first_n=20", f"--checkpoint={potential}"]
    cli(*run)
    best = Path("checkpoints/a/best_checkpoint.pt")
    assert not read_checkpoint(best.with_name("checkpoint.pt"))["segnn_ocp"]["extrapolation"]
    (grades,) = grades_of(best, dimer())
    checkpoint = read_checkpoint(best)
    del checkpoint["segnn_ocp"]["extrapolation"]
    write_checkpoint(best, checkpoint)
    assert GRADES not in segnn_ocp.predict(best, dimer())
    assert "nothing is trained" in cli(*run).err
    np.testing.assert_allclose(grades_of(best, dimer())[0], grades, rtol=1e-4)


def test_predict_and_relax_flag_it(cli, potential):
    ase.io.write("two.extxyz", [emt_start(99), dimer()])
    predicted = cli("predict", potential, "two.extxyz", "--forces=forces.extxyz")
    relaxed = cli("relax", potential, "two.extxyz", "--out=relaxed.extxyz", "--steps=2")
    assert "extrapolating" in predicted.err
    for outcome in (predicted, relaxed):
        usual, odd = csv_rows(outcome.out)
        assert (usual["flags"], odd["flags"]) == ("", "extrapolating")
        assert float(usual["max_extrapolation_grade"]) < 2 < float(odd["max_extrapolation_grade"])
    assert ase.io.read("forces.extxyz", 1).arrays[GRADES].min() > 2
    assert ase.io.read("relaxed.extxyz", 1).info["flags"] == "extrapolating"
