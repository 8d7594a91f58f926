import json
import logging
import pickle
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch

from segnn_ocp import SEGNNCalculator
from segnn_ocp.config.schedule import Schedule
from segnn_ocp.data import demo
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.launch.jobs import new_run_id
from segnn_ocp.plugin import registry
from segnn_ocp.plugin.compat import registered
from segnn_ocp.plugin.patches import scatter
from segnn_ocp.plugin.trainer import SEGNNTrainer
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import ROOT, TINY, csv_rows, finish, metrics_of, slabs, weights_of, write_extxyz

TRAIN = ["--mode", "train", "--timestamp-id", "a"]
# Runs a script, and then lists the modules that it has imported.
LISTING_IMPORTS = """
import atexit, pathlib, runpy, sys
atexit.register(lambda: pathlib.Path("imported.txt").write_text(" ".join(sys.modules)))
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_a_healthy_run_is_quiet_and_says_where_its_files_are(start, tiny):
    # no --cpu, no logger account
    flags = ["--mode", "train", *tiny, "--optim.num_workers=1"]
    output = finish(start(ROOT / "main.py", *flags, program=["-c", LISTING_IMPORTS]))
    assert "warning" not in output.lower()
    assert len(output.splitlines()) < 20
    for expected in (
        "left",
        "energy_mae",
        "within 0.02 eV",
        "training median",
        "best_checkpoint.pt",
        "metrics.json",
    ):
        assert expected in output
    assert list(Path("logs/tensorboard").glob("*/events.*"))
    imported = Path("imported.txt").read_text().split()
    assert "fairchem.core.trainers" in imported
    assert "fairchem.core.models.schnet" not in imported


@pytest.mark.parametrize(
    "share", [1 / 3, pytest.param(1, marks=[pytest.mark.slow, pytest.mark.one_stack])]
)
def test_demo_halves_its_baseline(cli, monkeypatch, share):
    sizes = {name: round(share * size) for name, size in demo.SIZES.items()}
    monkeypatch.setattr(demo, "SIZES", sizes)
    cli(*TRAIN, "--config-yml", "configs/is2re/demo.yml")
    baseline = json.loads(Path("results/a/run.json").read_text())["baseline"]
    assert metrics_of("a")["val"]["energy_mae"] < baseline["val"]["energy_mae"] / 2


def test_validate_and_predict_reproduce_the_runs_own_results(cli, tiny, trained):
    expected = json.loads((trained.parents[2] / "results/run/metrics.json").read_text())
    cli("--mode", "validate", *tiny, "--checkpoint", trained, "--timestamp-id", "v")
    assert metrics_of("v") == {"val": expected["val"], "test": {}}

    structures = [replace(s, label=None, relaxed_positions=None) for s in slabs(11)]
    write_lmdb(Path("unlabelled.lmdb"), [*structures, structures[0]])
    cli(
        "--mode=predict",
        *TINY,
        "--dataset.test.src=unlabelled.lmdb",
        "--checkpoint",
        trained,
        "--timestamp-id=p",
    )
    predictions = np.load("results/p/ocp_predictions.npz")
    # input order, repeats kept
    assert predictions["ids"].tolist() == [s.id for s in [*structures, structures[0]]]
    assert (predictions["energy"].dtype, predictions["energy"].shape) == (np.float32, (12,))
    errors = predictions["energy"][:11] - [s.label for s in slabs(11)]
    assert np.abs(errors).mean() == pytest.approx(expected["test"]["energy_mae"], abs=1e-6)


def test_the_checkpoints_model_settings_win(cli, tiny, trained):
    err = cli(
        "--mode=validate", *tiny, "--model.cutoff=5", "--checkpoint", trained, "--timestamp-id=v"
    ).err
    assert "cutoff=3.5" in err
    assert (
        metrics_of("v")["val"]["energy_mae"]
        == read_checkpoint(trained)["val_metrics"]["energy_mae"]["metric"]
    )


@pytest.mark.parametrize(
    ("metric", "best"), [("energy_mse", min), ("energy_within_threshold", max)]
)
def test_best_means_best_and_the_test_set_is_predicted_once(cli, tiny, monkeypatch, metric, best):
    splits, outcomes = [], SEGNNTrainer.outcomes
    monkeypatch.setattr(
        SEGNNTrainer,
        "outcomes",
        lambda self, loader: (
            splits.append(loader.task_dataset.options.split) or outcomes(self, loader)
        ),
    )
    cli(
        *TRAIN,
        *tiny,
        "--optim.max_epochs=6",
        "--optim.lr_initial=0.03",
        f"--evaluation_metrics.primary_metric={metric}",
    )
    history = csv_rows(Path("results/a/history.csv").read_text())
    assert metrics_of("a")["val"]["energy_mse"] == float(
        best(history, key=lambda row: float(row[metric]))["energy_mse"]
    )
    assert splits.count("test") == 1


def test_runs_started_together_get_their_own_folders():
    assert len({new_run_id("same") for _ in range(50)}) == 50
    assert new_run_id("../a b\n$(x)").endswith("-_a_b_x_")


def test_structure_files_train_directly_with_a_fitted_normaliser_and_a_holdout(cli):
    structures = [replace(s, label=s.label - 300) for s in slabs(11)]
    write_extxyz("my slabs é.extxyz", structures)
    err = cli(*TRAIN, *TINY, "--dataset.train.src=my slabs é.extxyz").err
    assert "look like total energies" in err
    held_out = np.load("results/a/val_outcomes.npz")["ids"].tolist()
    labels = [s.label for s in structures if s.id not in held_out]
    normalizer = read_checkpoint("checkpoints/a/best_checkpoint.pt")["normalizers"]["energy"]
    assert len(held_out) == 1
    assert [normalizer["mean"], normalizer["rmsd"]] == pytest.approx(
        [np.mean(labels), np.std(labels)]
    )


def test_from_untagged_poscars_and_a_table_to_energies_and_a_report(cli, refused):
    Path("mine").mkdir()
    for structure in slabs(6):
        structure.to_atoms().write(f"mine/s{structure.id}.poscar", format="vasp")
    Path("energies.csv").write_text("".join(f"s{s.id},{s.label}\n" for s in slabs(6)))
    data = ["--dataset.train.src=mine", "--dataset.train.labels=energies.csv"]
    assert "dataset.train.adsorbate" in refused(*TRAIN, *TINY, *data, "--model.roles=tags")
    assert "(from the geometry)" in cli(*TRAIN, *TINY, *data).err
    rows = csv_rows(
        cli("predict", "checkpoints/a/best_checkpoint.pt", "mine", "--adsorbate=H,O").out
    )
    cli("report", "results/a")
    (worst,) = csv_rows(Path("results/a/report/worst.csv").read_text())
    predicted = {row["id"]: float(row["energy_eV"]) for row in rows}
    assert float(worst["predicted"]) == pytest.approx(predicted[worst["id"]], abs=1e-4)


def test_without_validation_the_last_weights_are_the_best(cli, lmdb):
    cli(
        *TRAIN,
        *TINY,
        f"--dataset.train.src={lmdb}",
        "--dataset.train.holdout=0",
        "--optim.ema_decay=null",
    )
    assert torch.equal(weights_of("a"), weights_of("a", "best_checkpoint.pt"))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("best_checkpoint.pt", []),
        ("checkpoint.pt", ["--finetune"]),
        ("checkpoint.pt", ["--dataset.train.first_n=8"]),
    ],
)
def test_fine_tuning_keeps_the_weights_and_starts_a_new_schedule(cli, tiny, trained, name, flags):
    changes = ["--optim.max_epochs=1", "--optim.lr_initial=1e-9", *flags]
    assert (
        "Fine-tuning" in cli(*TRAIN, *tiny, "--checkpoint", trained.with_name(name), *changes).err
    )
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["epoch"] == 1
    before, after = (
        SEGNNCalculator(path)
        for path in (trained.with_name(name), "checkpoints/a/best_checkpoint.pt")
    )
    changes = [
        after.get_potential_energy(s.to_atoms()) - before.get_potential_energy(s.to_atoms())
        for s in slabs(3)
    ]
    # both have hydrogen, whose shift is its own
    assert changes[1] == pytest.approx(changes[2], abs=1e-5)
    # other labels get their own shift
    assert (abs(changes[0]) > 1e-5) == ("--dataset.train.first_n=8" in flags)


def test_a_bad_record_in_a_worker_gives_a_short_error(refused, tiny):
    structures = slabs(11)
    structures[7].positions[1] = structures[7].positions[0]
    write_lmdb(Path("bad.lmdb"), structures)
    message = refused(
        *TRAIN,
        *tiny,
        "--dataset.train.src=bad.lmdb",
        "--optim.max_epochs=9",
        "--optim.num_workers=1",
    )
    assert "bad.lmdb, record 7" in message
    assert "on top of each other" in message


def test_amp_trains(cli, tiny):
    cli(*TRAIN, *tiny)
    cli("--mode=train", "--timestamp-id=b", *tiny, "--amp")
    assert (
        0 < abs(metrics_of("a")["val"]["energy_mae"] - metrics_of("b")["val"]["energy_mae"]) < 0.02
    )


def test_validating_into_a_runs_folder_keeps_its_test_score(cli, tiny):
    cli(*TRAIN, *tiny)
    before = metrics_of("a")
    cli(
        "--mode=validate",
        "--timestamp-id=a",
        *tiny,
        "--checkpoint=checkpoints/a/best_checkpoint.pt",
    )
    assert metrics_of("a") == before


def test_a_head_that_never_had_labels_writes_no_structures(cli, refused):
    write_lmdb(Path("a.lmdb"), [replace(s, relaxed_positions=None) for s in slabs(4)])
    cli(*TRAIN, *TINY, "--dataset.train.src=a.lmdb")
    assert "pos_relaxed" in refused(
        "predict", "checkpoints/a/best_checkpoint.pt", "a.lmdb", "--relaxed=out.extxyz"
    )


def test_debug_writes_nothing(cli, tiny):
    assert "energy_mae" in cli(*TRAIN, *tiny, "--debug").out
    assert not list(Path().iterdir())


def test_schedules_are_fractions_of_training():
    step, cosine = (
        Schedule(kind="step", milestones=[0.5, 0.75]),
        Schedule(kind="cosine", warmup=0.2, final_factor=0),
    )
    assert [step.factor(i, 100) for i in (0, 49, 50, 74, 75)] == pytest.approx(
        [1, 1, 0.1, 0.1, 0.01]
    )
    assert [cosine.factor(i, 100) for i in (0, 9, 20, 60, 100)] == pytest.approx(
        [0.05, 0.5, 1, 0.5, 0]
    )


@pytest.mark.parametrize(
    "schedule", ["{kind: cosine, warmup: 0.2}", "{kind: step, milestones: [0.5]}"]
)
def test_the_stock_trainer_runs_our_configs(cli, tiny, schedule):
    stock = [*tiny, "--trainer=ocp", f"--optim.schedule={schedule}"]
    cli(*TRAIN, *stock)
    assert (
        read_checkpoint("checkpoints/a/checkpoint.pt")["optimizer"]["param_groups"][0]["lr"] < 1e-3
    )
    cli(
        "--mode=validate",
        *tiny,
        "--checkpoint=checkpoints/a/best_checkpoint.pt",
        "--timestamp-id=ours",
    )
    assert metrics_of("ours")["val"] == pytest.approx(
        {k: v for k, v in metrics_of("a")["val"].items() if k != "loss"}, abs=1e-5
    )
    cli(
        "--mode=predict",
        *stock,
        "--checkpoint=checkpoints/a/best_checkpoint.pt",
        "--timestamp-id=p",
    )
    assert np.load("results/p/ocp_predictions.npz")["energy"].size == 11


def test_fairchems_own_dataset_and_trainer_work_from_python(tmp_path, caplog):
    write_lmdb(tmp_path / "own.lmdb", slabs(4))
    caplog.set_level(logging.ERROR)
    trainer = registry.get_trainer_class("ocp")(
        task={},
        model={"name": "segnn", "num_layers": 1, "width": 8, "otf_graph": True},
        outputs={"energy": {"level": "system"}},
        dataset={
            "train": {"format": "lmdb", "src": "own.lmdb", "key_mapping": {"y_relaxed": "energy"}}
        },
        optimizer={
            "batch_size": 2,
            "num_workers": 0,
            "lr_initial": 1e-3,
            "max_epochs": 1,
            "scheduler": "Null",
        },
        loss_functions=[{"energy": {"fn": "mae", "coefficient": 1}}],
        evaluation_metrics={"metrics": {"energy": ["mae"]}, "primary_metric": "energy_mae"},
        identifier="",
        local_rank=0,
        is_debug=True,
        seed=0,
    )
    before = pickle.loads(pickle.dumps(trainer.model.state_dict()))
    trainer.train()
    assert all(
        not torch.equal(before[name], value) for name, value in trainer.model.state_dict().items()
    )


def test_fairchems_models_load_when_named():
    assert registered("model", "schnet").__module__ == "fairchem.core.models.schnet"


def test_no_stand_in_for_torch_scatter_is_left_behind(cli, tiny):
    cli(*TRAIN, *tiny, "--optim.max_epochs=1")
    assert registered("model", "rank2_symmetric_head").__module__.startswith("fairchem")
    spec = find_spec("torch_scatter")
    assert spec is None or spec.origin is not None  # which only the real package has


def test_scatter_stand_in_sums_along_the_last_dimension():
    assert scatter(torch.tensor([[1.0, 2, 4]]), torch.tensor([1, 0, 1]), dim_size=3).tolist() == [
        [2, 5, 0]
    ]


def test_the_adapter_example_learns(cli):
    cli(*TRAIN, "--config-yml", ROOT / "examples/gyration.yml")
    baseline = json.loads(Path("results/a/run.json").read_text())["baseline"]
    assert metrics_of("a")["val"]["radius_mae"] < baseline["val"]["radius_mae"] / 2


def test_the_papers_model_trains_on_real_oc20_records(cli, real_data):
    source = real_data / "oc20/is2re_val_20.lmdb"
    flags = [
        f"--dataset.{split}.{setting}"
        for split in ("train", "val")
        for setting in (f"src={source}", "first_n=2")
    ]
    assert (
        "3,674,377 parameters"
        in cli(*TRAIN, "--config-yml=configs/is2re/segnn.yml", "--optim.max_epochs=1", *flags).err
    )
    assert 0 < metrics_of("a")["val"]["energy_mae"] < 5


def test_a_list_of_sources_with_repeated_ids(cli, lmdb):
    write_extxyz("more.extxyz", slabs(2))
    err = cli(
        *TRAIN, *TINY, f"--dataset.train.src=[{lmdb}, more.extxyz]", "--dataset.train.holdout=0"
    ).err
    assert "13 training samples" in err
    assert "ids occur more than once: 100, 91." in err


def test_early_stopping_ends_the_run_and_a_resume_too(cli, tiny, monkeypatch):
    scores = iter([3.0, 2.0, 2.5, 1.0, 1.5, 1.0, 0.5])
    monkeypatch.setattr(
        SEGNNTrainer, "validate", lambda _: {"energy_mae": {"metric": next(scores)}}
    )
    run = [
        "--mode=train",
        *tiny,
        "--timestamp-id=a",
        "--optim.max_epochs=7",
        "--optim.early_stopping=2",
    ]
    for _ in range(2):
        assert "training ends at epoch 6" in cli(*run).err
        assert read_checkpoint("checkpoints/a/checkpoint.pt")["epoch"] == 6
    cli(*run, "--optim.early_stopping=null")
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["epoch"] == 7
