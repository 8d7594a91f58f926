"""Files in the shape of real users' force data. Most hold the 20 copper cells of `good.xyz`."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.stress import voigt_6_to_full_3x3_stress

import segnn_ocp
from segnn_ocp.errors import DataWarning
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import SMALL_POTENTIAL, csv_rows, emt_frames, metrics_of, weights_of

pytestmark = pytest.mark.usefixtures("_cases")
STRESS = [
    "--outputs.stress.level=system",
    "--loss_functions=[{energy: {fn: mae}}, {forces: {fn: l2mae}}, {stress: {fn: mae}}]",
]


@pytest.fixture
def frames_of(cli):
    def run(name, *flags):
        cli("convert", f"forces/{name}", "--forces", "--out=out.extxyz", "--force", *flags)
        return ase.io.read("out.extxyz", ":")

    return run


@pytest.fixture
def train(cli):
    def run(source, *flags, name="a", val=None):
        data = [f"--dataset.train.src={source}", f"--dataset.val.src={val or source}"]
        return cli("--mode=train", f"--timestamp-id={name}", *SMALL_POTENTIAL, *data, *flags)

    return run


def references_of(run):
    return read_checkpoint(f"checkpoints/{run}/checkpoint.pt")["elementrefs"]["energy"][
        "element_references"
    ].numpy()


@pytest.mark.parametrize(
    ("name", "flags", "has_stress"),
    [
        ("good.xyz", "", True),
        ("lower_lattice.xyz", "", True),
        ("units_dash.xyz", "", False),
        ("units_plural.xyz", "--forces-unit=hartree/Å", False),
        ("n2p2/input.data", "--energy-unit=eV --length-unit=Å", False),
        ("stress_gpa.xyz", "", True),
        ("stress_bar.xyz", "--stress-unit=bar --stress-sign=pressure", True),
        ("stress_vs_virial.xyz", "--virial-key=virial", True),
        ("stress6.xyz", "", True),
    ],
)
def test_the_same_labels(frames_of, name, flags, has_stress):
    found, expected = frames_of(name, *flags.split()), ase.io.read("forces/good.xyz", ":")
    assert found[0].get_potential_energy() == pytest.approx(0.853804, abs=1e-6)
    for frame, good in zip(found, expected, strict=True):
        assert frame.pbc.all()
        np.testing.assert_allclose(frame.cell, good.cell, atol=1e-6)
        assert frame.get_potential_energy() == pytest.approx(good.get_potential_energy(), abs=1e-6)
        np.testing.assert_allclose(frame.get_forces(), good.get_forces(), atol=1e-5)
        if has_stress:
            np.testing.assert_allclose(frame.get_stress(), good.get_stress(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("units_plural.xyz", ["--forces-unit"]),
        ("n2p2/input.data", ["states no units", "--energy-unit"]),
        ("stress_bar.xyz", ["too large for eV/Å³", "--stress-unit", "stress_sign"]),
        ("stress_vs_virial.xyz", ["disagree in sign"]),
        ("md17_like.npz", ["kcal/mol", "--energy-unit"]),
    ],
)
def test_what_cannot_be_known_is_a_question(refused, name, phrases):
    in_training = refused(
        "--mode=train", *SMALL_POTENTIAL, *STRESS, f"--dataset.train.src=forces/{name}"
    )
    in_converting = refused("convert", f"forces/{name}", "--forces", "--out=out.extxyz")
    assert all(phrase in in_training and phrase in in_converting for phrase in phrases)


def test_a_doubtful_stress_that_is_not_learned_is_not_scored(train):
    assert "the stress is not scored" in train("forces/stress_bar.xyz").err
    assert "stress_mae" not in metrics_of("a")["val"]


@pytest.mark.parametrize("name", ["stress_nan.xyz", "stress_weight0.xyz"])
def test_half_of_the_frames_have_a_stress(frames_of, name):
    found = frames_of(name)
    assert (len(found), sum("stress" in frame.calc.results for frame in found)) == (20, 10)


@pytest.mark.parametrize(
    ("name", "flags"), [("stress_weight0.xyz", STRESS), ("energy_weight0.xyz", [])]
)
def test_a_label_of_weight_zero_is_as_good_as_none(train, frames_of, name, flags):
    frames_of(name)
    train(f"forces/{name}", *flags)
    train("out.extxyz", *flags, name="without")
    assert weights_of("a").tolist() == pytest.approx(weights_of("without").tolist(), abs=1e-5)
    assert metrics_of("a")["val"] == pytest.approx(metrics_of("without")["val"], rel=1e-3)
    assert abs(references_of("a")[29]) < 1
    assert metrics_of("a")["val"]["energy_mae"] < 5


def test_a_weight_counts_as_copies_of_the_frame(train):
    first, second = ase.io.read("forces/good.xyz", ":2")
    ase.io.write("copies.extxyz", [first, first, first, second])
    first.info["config_weight"], second.info["config_weight"] = 1.5, 0.5
    ase.io.write("weighted.extxyz", [first, second])
    np.savez("zero.npz", coeff=np.zeros(100))
    flags = [
        "--optim.optimizer=SGD",
        "--optim.optimizer_params={}",
        "--optim.schedule={kind: constant}",
    ]
    flags += ["--dataset.train.transforms.normalizer={energy: {stdev: 1}, forces: {stdev: 1}}"]
    flags += ["--dataset.train.transforms.element_references={energy: {file: zero.npz}}"]
    flags += ["--model.fitted={neighbors: 20, message_cutoff: 3.0}"]
    assert "2 frame(s) have a weight" in train("weighted.extxyz", *flags).err
    train("copies.extxyz", *flags, name="copies")
    assert weights_of("a").tolist() == pytest.approx(weights_of("copies").tolist(), abs=1e-6)


def test_an_isolated_atom_gives_its_reference(train):
    train("forces/isolated.xyz")
    assert references_of("a")[29] == pytest.approx(3.51)


def test_a_table_gives_references_and_the_others_are_fitted(train):
    Path("atoms.csv").write_text("element,energy\nCu,-1000\n")
    train(
        "forces/one_composition.xyz",
        "--dataset.train.transforms.element_references={energy: {file: atoms.csv}}",
    )
    frames, references = ase.io.read("forces/one_composition.xyz", ":"), references_of("a")
    assert references[29] == -1000
    assert references[frames[0].numbers].sum() == pytest.approx(
        np.mean([f.info["REF_energy"] for f in frames])
    )


def test_zeroed_forces_on_fixed_atoms_are_left_out(train):
    assert "zeroed because they are fixed" in train("forces/fixed_zeroed.xyz").err
    frames = ase.io.read("forces/fixed_zeroed.xyz", ":")
    predicted = np.concatenate(
        segnn_ocp.predict("checkpoints/a/best_checkpoint.pt", frames)["forces"]
    )
    true = np.concatenate([frame.arrays["REF_forces"] for frame in frames])
    errors = (predicted - true)[true.any(1)]
    assert len(errors) < len(true)
    assert metrics_of("a")["val"]["forces_rmse"] == pytest.approx(
        np.sqrt(np.mean(errors**2)), rel=1e-4
    )


def test_md17s_layout(frames_of):
    found, arrays = (
        frames_of("md17_like.npz", "--energy-unit=kcal/mol"),
        np.load("forces/md17_like.npz"),
    )
    assert [frame.pbc.any() for frame in found] == [False] * 20
    np.testing.assert_allclose(
        [frame.get_forces() for frame in found], 0.0433641 * arrays["F"], atol=1e-6
    )


def test_the_force_fields_steps_are_no_labels(frames_of):
    assert [frame.get_potential_energy() for frame in frames_of("onthefly/OUTCAR")] == [-2.7]


def test_fine_tuning_on_one_composition_keeps_the_old_references(train):
    train("forces/cu_base.xyz", name="base")
    tuning = ["--checkpoint=checkpoints/base/checkpoint.pt", "--optim.lr_initial=1e-9"]
    train("forces/one_composition.xyz", *tuning)
    assert references_of("a")[29] == pytest.approx(references_of("base")[29], abs=1e-9)
    assert metrics_of("a")["val"]["energy_mae"] < 1
    before, after = (
        segnn_ocp.predict(f"checkpoints/{r}/checkpoint.pt", "forces/cu_base.xyz")
        for r in ("base", "a")
    )
    np.testing.assert_allclose(after["energy"], before["energy"], atol=1e-3)


def test_a_composition_that_the_fit_left_open_gets_a_warning(train):
    train("forces/one_composition.xyz")
    seen = ase.io.read("forces/one_composition.xyz")
    with pytest.warns(DataWarning, match=r"record 2 .*: its composition is no sum"):
        segnn_ocp.predict("checkpoints/a/checkpoint.pt", [seen, seen.repeat((2, 1, 1)), seen[1:]])


def test_a_rare_element_gets_its_reference(train, monkeypatch):
    monkeypatch.setattr("segnn_ocp.training.statistics.STATISTICS_SAMPLES", 5)
    frames = ase.io.read("forces/cu_base.xyz", ":")
    frames.insert(7, ase.io.read("forces/one_composition.xyz"))
    ase.io.write("rare.extxyz", frames)
    train("rare.extxyz")
    assert references_of("a")[frames[7].numbers].sum() == pytest.approx(
        frames[7].info["REF_energy"]
    )


@pytest.mark.parametrize("key", ["charge", "Spin", "multiplicity"])
def test_frames_of_different_states_are_refused(cli, refused, key):
    frames = ase.io.read("forces/good.xyz", ":")
    for index, frame in enumerate(frames):
        frame.info[key] = 1 + (index == 3)
    ase.io.write("a.extxyz", frames)
    assert "record 3" in refused("check", "a.extxyz", "--forces")
    assert "allow_mixed_states" in refused(
        "--mode=train", *SMALL_POTENTIAL, "--dataset.train.src=a.extxyz"
    )
    cli("check", "a.extxyz", "--forces", "--allow-mixed-states")


def test_predict_keeps_the_labels(cli, potential):
    cli("predict", potential, "forces/cu_base.xyz", "forces/good.xyz", "--forces=out.extxyz")
    found, base, good = (
        ase.io.read("out.extxyz", ":"),
        *(ase.io.read(f"forces/{n}.xyz") for n in ("cu_base", "good")),
    )
    assert (
        found[59].info["REF_energy"] == base.info["REF_energy"] != found[59].get_potential_energy()
    )
    np.testing.assert_allclose(found[59].arrays["REF_forces"], base.arrays["REF_forces"])
    np.testing.assert_allclose(found[-1].arrays["REF_forces"], good.get_forces())


def test_the_report_has_errors_by_element_and_kind(cli, train):
    frames = emt_frames(0)[:6]
    for index, frame in enumerate(frames):
        frame.info["config_type"] = "early" if index < 2 else "late"
    ase.io.write("a.extxyz", frames)
    train("a.extxyz")
    cli("report", "results/a")
    rows = {
        row["group"]: list(row.values())[1:]
        for row in csv_rows(Path("results/a/report/errors.csv").read_text())
    }
    found = segnn_ocp.predict("checkpoints/a/best_checkpoint.pt", frames)
    errors = [
        (found["energy"] - [frame.get_potential_energy() for frame in frames]) / 9,
        np.array(found["forces"]) - [frame.get_forces(apply_constraint=False) for frame in frames],
        voigt_6_to_full_3x3_stress(found["stress"] - [frame.get_stress() for frame in frames]),
    ]
    expected = [2, *(1e3 * np.sqrt(np.mean(error[:2] ** 2)) for error in errors)]
    assert list(map(float, rows["config_type early"])) == pytest.approx(expected, rel=2e-3)
    assert float(rows["O"][2]) == pytest.approx(
        1e3 * np.sqrt(np.mean(errors[1][:, -1] ** 2)), rel=2e-3
    )
