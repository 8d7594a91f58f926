import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import add_adsorbate, fcc111, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.constraints import FixAtoms, FixCartesian

from segnn_ocp import SEGNNCalculator
from segnn_ocp.errors import DataWarning
from tests.support import ROOT, csv_rows, energies, slabs, write_extxyz


@pytest.fixture
def expected(trained):
    """What --mode predict gives for the eleven slabs."""
    return np.load(trained.parents[2] / "results/run/ocp_predictions.npz")["energy"]


def test_files_and_lmdbs_stream_in_input_order(cli, trained, lmdb, expected):
    out = cli(
        "predict",
        trained,
        write_extxyz("a.extxyz", slabs(11)[::-1], key=None),
        lmdb,
        "--batch-atoms=25",
    ).out
    assert out.splitlines()[0] == "source,index,id,formula,energy_eV,uncertainty_eV,flags"
    assert list(csv_rows(out)[1].values())[:4] == ["a.extxyz", "1", "19", slabs(11)[9].formula]
    np.testing.assert_allclose(energies(out), [*expected[::-1], *expected], atol=1e-5)


def test_calculator_in_a_new_process_needs_no_fairchem(trained, expected):
    code = (
        "import sys, ase.io; from segnn_ocp import SEGNNCalculator; from segnn_ocp.cli import "
        "main;print(SEGNNCalculator(sys.argv[1]).get_potential_energy(ase.io.read(sys.argv[2])));"
        "main(['predict', *sys.argv[1:]]); assert not {'fairchem', 'torch_geometric'} & "
        "set(sys.modules)"
    )
    source = write_extxyz("a.extxyz", slabs(1)).absolute()
    out = subprocess.check_output(
        [sys.executable, "-c", code, trained, source], text=True, cwd=ROOT
    )
    assert float(out.split()[0]) == pytest.approx(expected[0], abs=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["best_checkpoint.pt", "checkpoint.pt"])
def test_fairchems_calculator_agrees(trained, name):
    import segnn_ocp.plugin  # noqa: F401

    # isort: split
    from fairchem.core import OCPCalculator

    theirs, ours = (
        OCPCalculator(checkpoint_path=trained.with_name(name), seed=0),
        SEGNNCalculator(trained.with_name(name)),
    )
    for structure in slabs(2):
        atoms = structure.to_atoms()
        assert theirs.get_potential_energy(atoms) == pytest.approx(
            ours.get_potential_energy(atoms), abs=1e-5
        )


def test_calculator_explains_forces_notices_tags_and_warns_of_new_elements(trained):
    atoms = slabs(1)[0].to_atoms()
    atoms.calc = SEGNNCalculator(trained)
    with pytest.raises(PropertyNotImplementedError, match="energy after relaxation"):
        atoms.get_forces()
    before = atoms.get_potential_energy()
    atoms.calc.set(trust_tags=True)
    assert atoms.get_potential_energy() == before
    atoms.set_tags([*atoms.get_tags()[:-2], 2, 2])
    assert atoms.get_potential_energy() != before
    atoms.symbols[-1] = "Xe"
    with pytest.warns(DataWarning, match="Xe never occurred"):
        atoms.get_potential_energy()


def test_an_unseen_element_is_named_once(cli, trained):
    structures = [replace(s, numbers=np.where(s.numbers == 29, 47, s.numbers)) for s in slabs(3)]
    assert (
        cli("predict", trained, write_extxyz("a.extxyz", structures)).err.count(
            "Ag never occurred in training"
        )
        == 1
    )


def test_missing_tags_are_found_unless_tags_are_trusted(cli, refused, trained, expected):
    source = write_extxyz("a.extxyz", [replace(s, tags=0 * s.tags) for s in slabs(2)])
    assert "a.extxyz, record 0 (id 100): it has no tags" in refused(
        "predict", trained, source, "--out=out.csv", "--trust-tags"
    )
    assert list(Path().iterdir()) == [source]
    found = cli("predict", trained, source)
    assert "Adsorbate: O in 1, H in 1 (from the geometry)." in found.err
    np.testing.assert_allclose(energies(found.out), expected[:2], atol=1e-5)
    np.testing.assert_allclose(
        energies(cli("predict", trained, source, "--adsorbate=h,O").out), expected[:2], atol=1e-5
    )


def test_an_ensemble_gives_mean_and_spread(cli, tiny, trained, lmdb, expected):
    cli("--mode=train", *tiny, "--seed=1", "--model.cutoff=3", "--timestamp-id=b")
    both = [expected, np.load("results/b/ocp_predictions.npz")["energy"]]
    out = cli("predict", trained, "checkpoints/b/best_checkpoint.pt", lmdb).out
    np.testing.assert_allclose(energies(out), np.mean(both, 0), atol=1e-5)
    np.testing.assert_allclose(
        [float(row["energy_spread_eV"]) for row in csv_rows(out)],
        np.std(both, 0, ddof=1),
        atol=1e-5,
    )


def test_relaxed_structures_move_only_free_atoms(cli, refused, trained, lmdb):
    cli("predict", trained, lmdb, "--relaxed=relaxed.extxyz")
    for atoms, structure in zip(ase.io.read("relaxed.extxyz", ":"), slabs(11), strict=True):
        moved = np.abs(atoms.positions - structure.positions).max(1) > 2e-6
        assert moved.tolist() == (~structure.fixed).tolist()
    assert "also an input" in refused(
        "predict", trained, "relaxed.extxyz", "--relaxed=relaxed.extxyz"
    )


def test_users_text_is_no_formula(cli, trained):
    source = write_extxyz("=a,b.extxyz", [replace(slabs(1)[0], id="@SUM(A1)")])
    assert list(csv_rows(cli("predict", trained, source).out)[0].values())[:3] == [
        "'=a,b.extxyz",
        "0",
        "'@SUM(A1)",
    ]


def test_command_line_mistakes(refused, trained, lmdb):
    assert "did you mean predict?" in refused("predcit")
    assert "did you mean --relaxed?" in refused("predict", trained, lmdb, "--relax=x")
    assert "none.xyz does not exist" in refused("predict", trained, "none.xyz")
    assert "not a checkpoint" in refused("predict", lmdb, lmdb)
    assert "cannot use device" in refused("predict", trained, lmdb, "--device=gpu")


def test_tags_constraints_and_format_do_not_change_the_energy(cli, trained):
    plain = fcc111("Pt", (2, 2, 4), vacuum=7.0)
    add_adsorbate(plain, molecule("OH"), 2.3, "ontop")
    layers = plain.get_tags()
    oc20 = np.where(layers == 0, 2, layers == 1)
    constraints = [
        None,
        FixAtoms(mask=layers > 0),
        FixAtoms(mask=layers > 3),
        FixCartesian([0, 15], [1, 1, 0]),
    ]
    names = []
    for tags, constraint in zip([layers, oc20, 0 * layers, layers == 0], constraints, strict=True):
        atoms = plain.copy()
        atoms.set_tags(tags)
        atoms.set_constraint(constraint)
        for suffix in (
            "extxyz",
            "traj",
            "cif",
            "db",
            *["vasp"] * (constraint is not constraints[3]),
        ):
            names.append(f"{len(names)}.{suffix}")
            atoms.write(names[-1])
    found = energies(cli("predict", trained, *names).out)
    assert len(found) == 19
    assert np.ptp(found) < 1e-5


def test_a_mixed_file_is_refused_or_sifted(cli, refused, trained, expected):
    good = slabs(1)[0].to_atoms()
    ase.io.write("a.extxyz", [good[:-1], good, molecule("CO")])
    assert "record 0 (id a@0): it is a bare slab" in refused("predict", trained, "a.extxyz")
    outcome = cli("predict", trained, "a.extxyz", "--skip-bad")
    assert "record 2 (id a@2): it is a lone molecule" in outcome.err
    np.testing.assert_allclose(energies(outcome.out), expected[:1], atol=1e-5)


def test_calculator_follows_ases_conventions(trained, expected):
    atoms = slabs(1)[0].to_atoms()
    torch.set_default_dtype(torch.float64)
    try:
        atoms.calc = SEGNNCalculator(trained, adsorbate=[len(atoms) - 1])
        assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(
            expected[0], abs=1e-5
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert dict(atoms.get_properties(["energy"])) == pytest.approx(
        {"energy": expected[0], "free_energy": expected[0]}, abs=1e-5
    )
    atoms.write("a.traj")
    assert ase.io.read("a.traj").get_potential_energy() == pytest.approx(expected[0], abs=1e-5)
    atoms.calc.set(adsorbate="last:2")
    assert abs(atoms.get_potential_energy() - expected[0]) > 1e-5
