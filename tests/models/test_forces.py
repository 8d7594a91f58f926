"""A force model is a smooth, extensive potential, and its forces and stress are its gradients."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.md.verlet import VelocityVerlet
from ase.vibrations import Vibrations

from segnn_ocp import SEGNNCalculator
from tests.support import emt_start, energies, orthogonal


@pytest.fixture(scope="module")
def exact(potential):
    return SEGNNCalculator(potential, dtype="float64")


@pytest.fixture
def crystal(exact):
    atoms = bulk("Cu", a=3.7).repeat((2, 1, 2))
    atoms.symbols[0] = "O"
    atoms.set_cell(atoms.cell + np.random.default_rng(0).normal(0, 0.1, (3, 3)), scale_atoms=True)
    atoms.rattle(0.1)
    atoms.calc = exact
    return atoms


def test_forces_and_stress_match_finite_differences(crystal):
    forces, stress = crystal.get_forces(), crystal.get_stress()
    assert min(np.abs(forces).max(), 100 * np.abs(stress).min()) > 0.01
    np.testing.assert_allclose(forces, calculate_numerical_forces(crystal, 1e-5), atol=1e-6)
    np.testing.assert_allclose(stress, calculate_numerical_stress(crystal, 1e-6), atol=1e-7)


@pytest.mark.parametrize("reflect", [False, True])
def test_they_turn_with_the_structure(crystal, reflect):
    forces, stress, turn = (
        crystal.get_forces(),
        crystal.get_stress(voigt=False),
        orthogonal(reflect).numpy(),
    )
    crystal.set_cell(crystal.cell.array @ turn.T, scale_atoms=True)
    np.testing.assert_allclose(crystal.get_forces(), forces @ turn.T, atol=1e-10)
    np.testing.assert_allclose(crystal.get_stress(voigt=False), turn @ stress @ turn.T, atol=1e-10)


def test_a_doubled_cell_has_twice_the_energy(crystal, exact):
    energy, shares = crystal.get_potential_energy(), crystal.get_potential_energies()
    assert shares.sum() == pytest.approx(energy, abs=1e-10)
    assert exact.get_potential_energy(crystal.repeat((1, 2, 1))) == pytest.approx(
        2 * energy, abs=1e-9
    )


@pytest.mark.parametrize("others", [[], [(-2.3, 0.2, 0), (-1, 2.1, 0)]])
def test_nothing_jumps_at_the_cutoff(exact, others):
    inside, outside = (
        Atoms(f"OCu{len(others) + 1}", [(4 + e, 0, 0), (0, 0, 0), *others]) for e in (-1e-7, 1e-7)
    )
    assert exact.get_potential_energy(inside) == pytest.approx(
        exact.get_potential_energy(outside), abs=1e-9
    )
    np.testing.assert_allclose(exact.get_forces(inside), exact.get_forces(outside), atol=1e-5)


def test_the_error_of_md_falls_with_the_square_of_the_step(exact):
    errors = []
    for step in (2.0, 1.0):
        atoms, totals = emt_start(100), []
        atoms.calc = exact
        for _ in VelocityVerlet(atoms, step * units.fs).irun(round(40 / step)):
            totals.append(atoms.get_total_energy())
        errors.append(np.ptp(totals))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_ases_other_tools_and_what_a_molecule_lacks(potential, exact):
    atoms = emt_start(100)
    atoms.calc = SEGNNCalculator(potential)
    vibrations = Vibrations(atoms, indices=[8])
    vibrations.run()
    assert vibrations.get_energies().real.max() > 0.01
    with torch.inference_mode():
        assert SEGNNCalculator(potential).get_forces(atoms).shape == (9, 3)
    assert atoms.calc.get_features(atoms).shape == (9, 28)
    with pytest.raises(PropertyNotImplementedError):
        exact.get_stress(Atoms("O2", [(0, 0, 0), (0, 0, 1.2)]))


def test_predict_writes_forces(cli, refused, potential, trained, exact):
    emt_start(100).write("start.extxyz")
    out = cli("predict", potential, "start.extxyz", "--forces=forces.extxyz").out
    written = ase.io.read("forces.extxyz")
    assert written.get_potential_energy() == pytest.approx(energies(out)[0], abs=1e-5)
    np.testing.assert_allclose(
        written.get_forces(apply_constraint=False), exact.get_forces(emt_start(100)), atol=1e-4
    )
    assert "no force" in refused("predict", trained, "start.extxyz", "--forces=forces.extxyz")
