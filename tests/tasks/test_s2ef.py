import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch

from segnn_ocp import SEGNNCalculator, UserError
from segnn_ocp.data.forces.frames import FrameLabeller
from segnn_ocp.tasks.s2ef import S2efDataset
from tests.data.vasp import outcar, vasprun
from tests.support import SMALL_POTENTIAL, TINY, emt_frames, metrics_of, weights_of

TRAIN = ["--mode=train", "--timestamp-id=a", *SMALL_POTENTIAL]
STRESS = ["--outputs.stress.level=system", "--evaluation_metrics.metrics.stress=[mae]"]


def relabelled(frame, energy="energy", forces="forces", **more):
    atoms = frame.copy()
    atoms.info = {energy: frame.get_potential_energy(), **more}
    atoms.arrays[forces] = frame.get_forces(apply_constraint=False)
    return atoms


@pytest.mark.parametrize("style", ["ase", "traj", "mace", "mace virials", "gap"])
def test_each_codes_keys_give_the_same_labels(style):
    frame = emt_frames(0)[0]
    stress = frame.get_stress(voigt=False)
    virial = -stress * frame.get_volume()
    written = {
        "mace": relabelled(frame, "REF_energy", "REF_forces", REF_stress=frame.get_stress()),
        "mace virials": relabelled(frame, "REF_energy", "REF_forces", REF_virials=virial.ravel()),
        "gap": relabelled(frame, "dft_energy", "force", virial=virial),
    }.get(style, frame)
    written.write(path := Path("a.traj" if style == "traj" else "a.extxyz"))
    (found,) = FrameLabeller().read(path)
    assert found.label == pytest.approx(frame.get_potential_energy())
    np.testing.assert_allclose(found.forces, frame.get_forces(apply_constraint=False), atol=1e-7)
    np.testing.assert_allclose(found.stress, stress, atol=1e-9)


@pytest.mark.parametrize(("name", "write"), [("OUTCAR", outcar), ("vasprun.xml", vasprun)])
def test_every_ionic_step_of_vasp_is_a_frame(name, write):
    steps = emt_frames(0)[:3]
    Path(name).write_text(write(steps))
    for found, step, by_ase in zip(
        FrameLabeller().read(Path(name)), steps, ase.io.read(name, ":"), strict=True
    ):
        assert found.label == pytest.approx(step.get_potential_energy())
        np.testing.assert_allclose(found.forces, step.get_forces(apply_constraint=False), atol=1e-7)
        np.testing.assert_allclose(found.stress, step.get_stress(voigt=False), atol=1e-7)
        np.testing.assert_allclose(found.stress, by_ase.get_stress(voigt=False), atol=1e-7)


def test_two_energies_that_differ_are_a_question():
    relabelled(emt_frames(0)[0], REF_energy=-3.0).write(path := Path("a.extxyz"))
    with pytest.raises(UserError, match="energy_key"):
        list(FrameLabeller().read(path))
    assert next(FrameLabeller("REF_energy", unit="meV").read(path)).label == -0.003


@pytest.mark.parametrize("layout", ["files", "one file"])
def test_a_trajectory_stays_on_one_side_of_the_holdout(layout):
    runs = [emt_frames(seed) for seed in range(6)]
    for number, run in enumerate(
        runs if layout == "files" else [[frame for one in runs for frame in one]]
    ):
        ase.io.write(f"{number}.{'traj' if layout == 'files' else 'extxyz'}", run)
    owners = np.repeat(range(6), list(map(len, runs)))
    settings = {"format": "s2ef", "src": ".", "holdout": 0.3}
    train, val = (
        set(owners[S2efDataset({**settings, "split": split}).selected()])
        for split in ("train", "val")
    )
    assert (len(train), len(val), train & val) == (4, 2, set())


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("--model.smooth_cutoff=false", "the energy jumps"),
        ("--model.node_attribute=mean", "the forces jump"),
        ("--model.norm=instance", "distant atoms"),
        ("--model.readout=pooled", "distant atoms"),
        ("--model.skip_subsurface=true", "all atoms as they stand"),
        ("--model.forces=null", "needs a force model"),
        ("--dataset.train.format=is2re", "needs frames with forces"),
        ("--dataset.train.forces_key=f", "it has no f "),
        ("--dataset.train.transforms.normalizer.forces={stdev: 2}", "scale of the energy"),
    ],
)
def test_what_would_make_forces_meaningless_is_refused(refused, frames, flag, expected):
    assert expected in refused(*TRAIN, f"--dataset.train.src={frames}", flag)


def test_data_of_the_other_task_are_named(refused, lmdb):
    assert "this is IS2RE data" in refused(*TRAIN, f"--dataset.train.src={lmdb}")


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("forces", ["gradient", "direct"])
def test_the_scores_are_the_calculators_errors(cli, forces, free):
    frames = emt_frames(0)[:5]
    del frames[0].calc.results["stress"]
    ase.io.write("a.extxyz", frames)
    flags = [
        f"--model.forces={forces}",
        f"--outputs.forces.eval_on_free_atoms={free}",
        *STRESS * (forces != "direct"),
    ]
    flags += [
        "--evaluation_metrics.metrics.misc=[energy_forces_within_threshold]",
        "--optim.batch_size=2",
    ]
    cli(*TRAIN, "--dataset.train.src=a.extxyz", "--dataset.val.src=a.extxyz", *flags)
    calculator, scores = SEGNNCalculator("checkpoints/a/best_checkpoint.pt"), metrics_of("a")["val"]
    errors = np.array(
        [calculator.get_forces(f) - f.get_forces(apply_constraint=False) for f in frames]
    )[:, 4 * free :]
    assert scores["forces_rmse"] == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-4)
    errors = [calculator.get_potential_energy(f) - f.get_potential_energy() for f in frames]
    assert scores["energy_per_atom_mae"] == pytest.approx(np.abs(errors).mean() / 9, rel=1e-4)
    if forces == "gradient":
        errors = [
            (calculator.get_stress(f) - f.get_stress())[[0, 1, 2, 3, 3, 4, 4, 5, 5]]
            for f in frames[1:]
        ]
        assert scores["stress_mae"] == pytest.approx(np.abs(errors).mean(), rel=1e-4)


def test_the_recipe_learns_a_stress_only_where_there_is_a_usable_one(cli, refused):
    def trained_on(name, change, *flags):
        frames = emt_frames(0)[:4]
        for frame in frames:
            change(frame.calc.results)
        ase.io.write(f"{name}.extxyz", frames)
        data = [f"--dataset.{split}.src={name}.extxyz" for split in ("train", "val")]
        said = cli(*TRAIN, *data, "--optim.max_epochs=3", *flags, f"--timestamp-id={name}").err
        assert ("stress is learned" in said) == (name == "with")
        return weights_of(name)

    without = trained_on("without", lambda results: results.pop("stress"))
    assert not torch.allclose(trained_on("with", lambda _: None), without)
    for name, change, *flags in [
        ("zeros", lambda results: results.update(stress=np.zeros(6))),
        ("in_bar", lambda results: results.update(stress=results["stress"] * 1.6e6)),
        ("unwanted", lambda _: None, "--dataset.train.stress_key=none"),
    ]:
        assert torch.equal(trained_on(name, change, *flags), without), name
    insisting = [*TRAIN, "--dataset.train.src=without.extxyz", *STRESS]
    assert "has no stress" in refused(*insisting)
    assert "only the stress" in refused(*insisting, "--loss_functions.0.energy.optional=true")


def test_resuming_and_two_ranks_change_nothing(cli, two_ranks, frames):
    run = [
        *SMALL_POTENTIAL,
        "--mode=train",
        f"--dataset.train.src={frames}",
        "--dataset.train.first_n=30",
    ]
    run += [
        "--optim.schedule={kind: constant}",
        "--optim.max_epochs=3",
        "--optim.optimizer_params.refresh_every=4",
    ]
    cli(*run, "--timestamp-id=whole")
    cli(*run, "--timestamp-id=parts", "--optim.max_epochs=1")
    cli(*run, "--timestamp-id=parts")
    assert torch.equal(weights_of("whole"), weights_of("parts"))
    run += ["--optim.optimizer=SGD", "--optim.optimizer_params={}"]
    cli(*run, "--timestamp-id=one")
    two_ranks(*run, "--timestamp-id=two", "--optim.batch_size=4")
    torch.testing.assert_close(weights_of("two"), weights_of("one"))


def test_fine_tuning_refits_the_references_in_float64(cli, potential):
    frames = emt_frames(50)
    for frame in frames:
        frame.calc.results["energy"] -= 400_000.0
    ase.io.write("a.extxyz", frames)
    cli(
        *TRAIN,
        "--dataset.train.src=a.extxyz",
        "--dataset.val.src=a.extxyz",
        "--checkpoint",
        potential,
        "--optim.lr_initial=1e-9",
    )
    assert metrics_of("a")["val"]["energy_mae"] < 0.015


def test_the_report_plots_forces(cli, potential):
    cli("report", potential, "--out=report")
    assert 'src="force_parity.png"' in Path("report/index.html").read_text()


def test_the_oc20_config_trains_on_real_frames(cli, refused, real_data):
    source = real_data / "oc20/s2ef_val_20.lmdb"
    flags = [f"--dataset.{split}.src={source}" for split in ("train", "val")]
    assert "S2EF data" in refused("--mode=train", *TINY, *flags)
    flags += [
        "--dataset.val.first_n=2",
        "--optim.max_epochs=1",
        "--optim.batch_size=5",
        "--optim.num_workers=0",
    ]
    cli("--mode=train", "--timestamp-id=a", "--config-yml=configs/s2ef/segnn.yml", *flags)
    baseline = json.loads(Path("results/a/run.json").read_text())["baseline"]["val"]
    assert 0 < metrics_of("a")["val"]["forces_mae"] < 2 * baseline["forces_mae"]
