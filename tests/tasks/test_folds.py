"""Cross-validation by group."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import segnn_ocp
from segnn_ocp.config.splits import split_settings
from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.launch.planning import plan_jobs
from segnn_ocp.tasks.folds import folds_of
from segnn_ocp.tasks.is2re import Is2reDataset
from segnn_ocp.tasks.s2ef import S2efDataset
from tests.support import TINY, as_overrides, csv_rows, metrics_of, slabs, write_extxyz

SLAB_NAMES = [f"slab{index % 6}" for index in range(18)]
TRAIN = ["--mode=train", *TINY, "--optim.max_epochs=1", "--dataset.train.src=mine.extxyz"]


@pytest.fixture
def mine():
    return write_extxyz("mine.extxyz", slabs(18), slab=SLAB_NAMES, batch=np.arange(18) // 6)


def splits_of(dataset, fold, folds, **train):
    sections = {"train": {"format": "any", "fold": fold, "folds": folds, **train}}
    return {
        split: dataset(settings).selected().tolist()
        for split, settings in split_settings(sections).items()
    }


@given(st.lists(st.integers(0, 11), min_size=1, max_size=80), st.integers(2, 5))
def test_folds_keep_groups_whole_are_even_and_ignore_the_order(numbers, count):
    groups = [str(number) for number in numbers]
    folds = folds_of(groups, count)
    assert len(set(zip(groups, folds, strict=True))) == len(set(groups))
    assert np.ptp(np.bincount(folds, minlength=count + 1)[1:]) <= np.bincount(numbers).max()
    assert folds_of(groups[::-1], count).tolist() == folds[::-1].tolist()


def test_each_slab_is_tested_once_by_a_model_that_never_met_it(mine):
    tested = []
    for fold in (1, 2, 3):
        parts = splits_of(Is2reDataset, fold, 3, src=str(mine), holdout=0.2)
        assert sorted(index for part in parts.values() for index in part) == list(range(18))
        names = {split: {SLAB_NAMES[index] for index in part} for split, part in parts.items()}
        assert names["test"].isdisjoint(names["train"] | names["val"])
        tested += parts["test"]
    assert sorted(tested) == list(range(18))


def test_unnamed_slabs_stay_together_whatever_lies_on_them():
    given = []
    for structure in slabs(4):
        for element in (1, 6, 8):
            atoms = structure.to_atoms()
            atoms.numbers[-1] = element
            atoms.set_tags(0)
            atoms.info["y_relaxed"] = structure.label
            given.append(atoms)
    ase.io.write("mine.extxyz", given)
    for fold in (1, 2):
        tested = splits_of(Is2reDataset, fold, 2, src="mine.extxyz")["test"]
        assert set(np.bincount(np.array(tested) // 3)) <= {0, 3}


def test_a_named_key_groups_the_holdout_too(mine):
    parts = splits_of(Is2reDataset, 1, 3, src=str(mine), holdout=0.2, group_by="batch")
    assert sorted(parts.values()) == np.arange(18).reshape(3, 6).tolist()


def test_frames_are_parted_by_trajectory_or_else_in_stretches(frames, caplog):
    whole = S2efDataset({"format": "s2ef", "src": str(frames)})
    parts = splits_of(S2efDataset, 2, 4, src=str(frames))
    runs = {split: set(whole._trajectories[part]) for split, part in parts.items()}
    assert len(runs["test"]) > 1
    assert runs["test"].isdisjoint(runs["train"])
    assert splits_of(S2efDataset, 2, 2, src=str(frames), first_n=4)["test"] == [2, 3]
    assert "flatters" in caplog.text


def test_the_table_has_the_errors_of_predict_and_the_models_form_an_ensemble(cli, refused, mine):
    printed = cli(*TRAIN, "--folds=3", "--timestamp-id=a").out
    checkpoints = sorted(Path("/").glob(printed.rpartition("Ensemble: /")[2].strip()))
    assert len(checkpoints) == 3
    labels = {structure.id: structure.label for structure in slabs(18)}
    errors = []
    for fold, checkpoint in enumerate(checkpoints, start=1):
        tested = np.load(f"results/a_fold{fold}/test_outcomes.npz")["ids"]
        rows = [
            row for row in csv_rows(cli("predict", checkpoint, mine).out) if row["id"] in tested
        ]
        errors.append(np.mean([abs(float(row["energy_eV"]) - labels[row["id"]]) for row in rows]))
    table = cli("report", "a").out
    assert table in printed
    _, *scores, deviation, unit = table.splitlines()[1].split()
    assert [*map(float, scores)] == pytest.approx([*errors, np.mean(errors)], rel=1e-3)
    assert (float(deviation), unit) == (pytest.approx(np.std(errors, ddof=1), rel=0.06), "eV")
    assert float(csv_rows(cli("predict", *checkpoints, mine).out)[0]["energy_spread_eV"]) > 0

    before = metrics_of("a_fold3")
    Path("results/a_fold3/metrics.json").unlink()
    assert "not finished: a_fold3" in refused("report", "a")
    assert cli(*TRAIN, "--folds=3", "--timestamp-id=a").err.count("Resuming") == 3
    assert metrics_of("a_fold3") == before
    assert "other training data" in refused(*TRAIN, "--folds=2", "--timestamp-id=a")


def test_each_point_of_a_sweep_is_cross_validated(mine, capsys):
    Path("sweep.yml").write_text("seed: [3, 4]")
    overrides = {**as_overrides(TINY), "optim.max_epochs": 1}
    options = {"train": mine, "val": mine, "overrides": overrides, "timestamp_id": "a"}
    runs = segnn_ocp.train("configs/is2re/small.yml", sweep_yml="sweep.yml", folds=2, **options)
    assert [run.id for run in runs] == [f"a_run{n}_fold{fold}" for n in (0, 1) for fold in (1, 2)]
    tested = [np.load(run.results / "test_outcomes.npz")["ids"].tolist() for run in runs]
    assert tested[:2] == tested[2:]
    assert "Cross-validation of {'seed': 4}" in capsys.readouterr().out


def test_a_stopped_fold_goes_on_with_all_the_others(mine):
    options = RunOptions("train", Path.cwd(), timestamp_id="a", command=["main.py", "--folds=2"])
    overrides = {"dataset.train.src": str(mine)}
    first, _ = plan_jobs(Path("configs/is2re/small.yml"), overrides, None, options, folds=2)
    assert first.resume_command(Path("any.pt")) == "main.py --folds=2 --timestamp-id a"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--folds=1"], "two folds or more"),
        (["--folds=7"], "6 group(s) by slab, too few for 7 folds"),
        (["--folds=2", "--dataset.train.group_by=facet"], "no key 'facet'"),
        (["--folds=2", "--dataset.test.src=mine.extxyz"], "--dataset.test=null"),
        (["--folds=2", "--dataset.train.fold=1"], "give either --folds"),
        (["--folds=2", "--trainer=ocp"], "needs `trainer: segnn`"),
        (["--folds=2", "--mode=validate"], "needs --mode train"),
        (["--dataset.train.fold=3", "--dataset.train.folds=2"], "fold must lie in 1 to folds"),
        (["--dataset.val.src=mine.extxyz", "--dataset.val.fold=1"], "cut from dataset.train"),
        (["--dataset.train.group_by=file"], "no group can be held out"),
    ],
)
def test_mistakes_are_named(refused, mine, flags, message):
    assert message in refused(*TRAIN, *flags)


def test_a_format_with_splits_of_its_own_has_no_folds(refused):
    flags = ["--mode=train", "--config-yml=configs/qm9/gap.yml", "--dataset.test=null"]
    assert "the format is2re, s2ef or structures" in refused(*flags, "--folds=2")
