"""Any labelled property: scalars and vectors, of structures and of atoms."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk, molecule

import segnn_ocp
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import (
    ROOT,
    SMALL_POTENTIAL,
    TINY,
    blocks,
    csv_rows,
    metrics_of,
    orthogonal,
    slabs,
    write_extxyz,
)

NEGATIVITY = {1: 2.2, 6: 2.55, 7: 3.04, 8: 3.44}
SMALL = {
    "model.num_layers": 1,
    "model.irreps_hidden": "16x0e+6x1o",
    "optim.batch_size": 8,
    "optim.lr_initial": 0.02,
}
BEST = "checkpoints/a/best_checkpoint.pt"


def molecules(count, seed=0):
    """Charge flows along short distances to the more negative atom.

    The mean dipole is far from zero.
    """
    rng, found = np.random.default_rng(seed), []
    for index in range(count):
        atoms = molecule(["H2O", "NH3", "H2CO", "CH3OH", "HCN"][index % 5])
        atoms.positions += rng.normal(0, 0.05, atoms.positions.shape)
        pull = np.array([NEGATIVITY[z] for z in atoms.numbers])
        charges = ((pull - pull[:, None]) * np.exp(-(atoms.get_all_distances() ** 2) / 2)).sum(1)
        atoms.info = {
            "gap": 3 * pull.mean(),
            "dipole": charges @ atoms.positions,
            "heat": 100 * pull.sum() + charges[0],
        }
        atoms.arrays |= {
            "charges": charges,
            "moments": charges[:, None] * (atoms.positions - atoms.positions.mean(0)),
        }
        if index % 7 == 3:
            del atoms.info["gap"], atoms.arrays["charges"]
        found.append(atoms)
    return found


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("targets")
    ase.io.write(folder / "molecules.extxyz", molecules(60))
    (folder / "mine.yml").write_text(blocks("properties.md", "yaml")[0])
    more = {
        "targets.enthalpy": {"pooling": "sum", "key": "heat"},
        "targets.moments": {"level": "atom", "type": "vector"},
    }
    overrides = {**SMALL, **more, "optim.max_epochs": 20, "optim.eval_every_epochs": 20}
    return segnn_ocp.train(
        folder / "mine.yml", val=molecules(15, seed=1), overrides=overrides, run_dir=folder
    )


def test_all_are_learned_and_predict_reproduces_the_scores(run):
    given = molecules(15, seed=1)
    found = segnn_ocp.predict(run.checkpoint, given)
    for name in ("gap", "dipole", "charges", "enthalpy", "moments"):
        labels = [
            {**atoms.info, **atoms.arrays}.get(name.replace("enthalpy", "heat")) for atoms in given
        ]
        pairs = [
            (np.ravel(a), np.ravel(b))
            for a, b in zip(found[name], labels, strict=True)
            if b is not None
        ]
        predicted, true = map(np.concatenate, zip(*pairs, strict=True))
        assert np.abs(predicted - true).mean() == pytest.approx(
            run.metrics["val"][f"{name}_mae"], rel=1e-3, abs=1e-5
        )
        assert np.abs(predicted - true).mean() < 0.4 * true.std(), name


@pytest.mark.parametrize("reflect", [False, True])
def test_vectors_turn_with_an_unseen_molecule(run, reflect):
    atoms, turn = molecule("CH3CONH2"), orthogonal(reflect).numpy()
    moved = atoms.copy()
    moved.positions = atoms.positions @ turn.T + 3.0
    found = segnn_ocp.predict(run.checkpoint, [atoms, moved])
    assert np.abs(found["dipole"]).max() > 0.05
    for name in ("dipole", "moments"):
        np.testing.assert_allclose(found[name][1], found[name][0] @ turn.T, atol=1e-5)
    for name in ("gap", "charges"):
        np.testing.assert_allclose(found[name][1], found[name][0], atol=1e-5)


def test_sums_double_with_the_cell_and_means_stay(run):
    crystal = bulk("CN", "zincblende", a=4.0)
    crystal.rattle(0.1)
    found = segnn_ocp.predict(run.checkpoint, [crystal, crystal.repeat((2, 1, 1))])
    for name, factor in (("enthalpy", 2), ("dipole", 2), ("gap", 1)):
        np.testing.assert_allclose(found[name][1], factor * found[name][0], rtol=1e-4, atol=1e-5)


def test_each_is_written_under_its_own_name(cli, run):
    (atoms := molecule("H2O")).write("water.xyz")
    found = segnn_ocp.predict(run.checkpoint, atoms)
    assert "--out-structures" in cli("predict", run.checkpoint, "water.xyz").err
    (row,) = csv_rows(
        cli("predict", run.checkpoint, "water.xyz", "--out-structures=out.extxyz").out
    )
    assert list(row)[4:] == ["gap", "dipole_x", "dipole_y", "dipole_z", "enthalpy", "flags"]
    assert float(row["dipole_z"]) == pytest.approx(found["dipole"][0, 2], abs=1e-5)
    written = ase.io.read("out.extxyz")
    atoms.calc = segnn_ocp.SEGNNCalculator(run.checkpoint)
    for source in (written, atoms):
        np.testing.assert_allclose(source.get_charges(), found["charges"][0], atol=1e-5)
        np.testing.assert_allclose(source.get_dipole_moment(), found["dipole"][0], atol=1e-5)
    np.testing.assert_allclose(written.arrays["moments"], found["moments"][0], atol=1e-5)
    cli("report", run.results, "--out=report")
    assert Path("report/charges_parity.png").exists()
    assert (
        max(float(row["absolute_error"]) for row in csv_rows(Path("report/worst.csv").read_text()))
        < 2
    )


def test_fine_tuning_keeps_the_targets_and_refits_their_shifts(run):
    shifted = molecules(10, seed=2)
    for atoms in shifted:
        atoms.info["enthalpy"] = atoms.info.pop("heat") + len(atoms)
        atoms.info["gap"] = atoms.info.get("gap", np.nan) + 5
    overrides = {"optim.max_epochs": 1, "optim.lr_initial": 1e-9}
    options = {
        "train": shifted,
        "val": shifted,
        "overrides": overrides,
        "checkpoint": run.checkpoint,
    }
    scores = segnn_ocp.train("configs/properties/small.yml", **options).metrics["val"]
    assert max(scores["gap_mae"], scores["enthalpy_mae"]) < 0.3


def test_beside_forces(cli, frames):
    given = ase.io.read(frames, ":8")
    for atoms in given:
        atoms.arrays["spin"] = atoms.numbers / 10
    ase.io.write("frames.extxyz", given)
    flags = ["--dataset.train.src=frames.extxyz", "--targets.spin.level=atom", "--timestamp-id=a"]
    cli("--mode=train", *SMALL_POTENTIAL, *flags)
    assert {"energy", "forces", "spin"} < segnn_ocp.predict(BEST, given).keys()
    assert metrics_of("a")["val"]["spin_mae"] > 0


def test_model_target_alone_learns_another_scalar(cli, refused):
    gaps = np.linspace(40, 41, 8)
    write_extxyz("gaps.extxyz", slabs(8), gap=gaps)
    run = [
        "--mode=train",
        *TINY,
        "--dataset.train.src=gaps.extxyz",
        "--dataset.val.src=gaps.extxyz",
    ]
    assert "total energies" not in cli(*run, "--model.target=gap", "--timestamp-id=a").err
    found = [float(row["gap"]) for row in csv_rows(cli("predict", BEST, "gaps.extxyz").out)]
    assert np.abs(found - gaps).mean() == pytest.approx(metrics_of("a")["val"]["gap_mae"], abs=1e-4)
    assert "no label work_function" in refused(*run, "--model.target=work_function")
    assert "Describe it under `targets`" in refused(*run, "--outputs.gap.level=system")
    assert "but model.target is gap" in refused(
        "--mode=train", "--config-yml=configs/qm9/gap.yml", "--dataset.train.target=mu"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "say what to learn"),
        (["--targets.gap.unit=eV"], "give pooling"),
        (["--targets.gap.poling=mean"], "did you mean targets.gap.pooling"),
        (["--targets.gapp.pooling=mean"], "label gapp (its keys: "),
        (["--targets.dipole.pooling=mean"], "has the shape [3]"),
        (
            ["--targets.charges.type=vector", "--targets.charges.level=atom"],
            "Check the level and type",
        ),
        (["--targets.pos.level=atom"], "cannot be called 'pos'"),
        (
            ["--targets.dipole.type=vector", "--dataset.train.transforms.normalizer.dipole.mean=1"],
            "would not turn",
        ),
        (
            [
                "--targets.gap.pooling=mean",
                "--dataset.train.transforms.element_references.fit.targets=[gap]",
            ],
            "summed",
        ),
        (
            ["--targets.charges.level=atom", "--model.skip_subsurface=true"],
            "all atoms in the graph",
        ),
    ],
)
def test_mistakes_are_named(refused, flags, message):
    ase.io.write("molecules.extxyz", molecules(5))
    run = [
        "--mode=train",
        "--config-yml=configs/properties/small.yml",
        "--dataset.train.src=molecules.extxyz",
    ]
    assert message in refused(*run, *flags)


def test_an_adapters_vector_is_never_shifted(cli):
    adapter = (
        (ROOT / "examples/gyration.py")
        .read_text()
        .replace("radius=radius[None]", "radius=pos[:1] + 5")
    )
    adapter = (
        adapter.replace('hidden, "0e"', 'hidden, "1o"')
        .replace('"clouds"', '"arrows"')
        .replace('"gyration"', '"tip"')
    )
    Path("arrows.py").write_text(adapter)
    flags = [
        "--imports=[arrows.py]",
        "--dataset.train.format=arrows",
        "--model.name=tip",
        "--optim.max_epochs=1",
    ]
    cli("--mode=train", "--config-yml", ROOT / "examples/gyration.yml", *flags, "--timestamp-id=a")
    normalizer = read_checkpoint(BEST)["normalizers"]["radius"]
    assert normalizer["mean"] == 0
    assert torch.isclose(normalizer["rmsd"], torch.tensor(5.0), rtol=0.1)
