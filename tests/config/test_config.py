import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from segnn_ocp.config.files import find_config, parse_override, read_config, read_sweep
from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.launch.planning import plan_jobs
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.qm9.samples import write_xyz_folder
from tests.support import ROOT, TINY, metrics_of

CONFIGS = sorted(
    str(path.relative_to(ROOT))
    for path in ROOT.glob("configs/**/*.yml")
    if path.name != "base.yml" and path.parent.name != "sweeps"
)


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.parametrize(
    "depth", ["one layer", pytest.param("whole", marks=[pytest.mark.slow, pytest.mark.one_stack])]
)
def test_every_shipped_config_takes_a_training_step(cli, lmdb, frames, config, depth):
    if "nbody" in config:
        data = {"samples": 2, "particles": 6}
    else:
        source = {"is2re": lmdb, "s2ef": frames, "properties": frames}.get(
            Path(config).parts[1]
        ) or write_xyz_folder(Path("xyz"))
        data = {"src": source, "first_n": 1}
    flags = [
        f"--dataset.{split}.{key}={value}"
        for split in ("train", "val")
        for key, value in data.items()
    ]
    flags += ["--dataset.test=null", "--optim.max_epochs=1", "--optim.num_workers=0"]
    flags += ["--model.num_layers=1"] if depth == "one layer" else []
    flags += ["--targets.energy.pooling=sum"] if "properties" in config else []
    cli("--mode=train", "--config-yml", config, "--timestamp-id=a", *flags)
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["step"] == 1
    assert np.isfinite(list(metrics_of("a")["val"].values())).all()
    for path in Path("checkpoints/a").iterdir():  # full-size ones add up
        path.unlink()


@pytest.mark.parametrize(
    ("config", "sweep", "count"),
    [
        ("charged", "variants", 5),
        ("charged", "orders", 6),
        ("charged_egnn", "samples", 3),
        ("gravity", "neighbors", 3),
        ("charged_best", "draws", 5),
    ],
)
def test_shipped_sweeps_plan_distinct_jobs(config, sweep, count):
    jobs = plan_jobs(
        Path(f"configs/nbody/{config}.yml"),
        {},
        Path(f"configs/nbody/sweeps/{sweep}.yml"),
        RunOptions("train", Path()),
    )
    assert len({job.run_id for job in jobs}) == len({str(job.config) for job in jobs}) == count


def test_a_local_sweep_runs_each_point(cli, tiny):
    Path("sweep.yml").write_text("optim:\n  lr_initial: [1e-4, 1e-2]\n")
    assert read_sweep("sweep.yml") == [{"optim.lr_initial": 1e-4}, {"optim.lr_initial": 1e-2}]
    cli("--mode=train", *tiny, "--sweep-yml=sweep.yml", "--timestamp-id=s")
    assert metrics_of("s_run0") != metrics_of("s_run1")


def test_missing_data_names_the_path_the_download_and_the_demo(refused):
    message = refused("--mode=train", "--config-yml=configs/is2re/segnn.yml")
    for expected in ("is2re/all/train/data.lmdb", "segnn-ocp download oc20", "make demo"):
        assert expected in message
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("--optim.max_epoch=3", "did you mean optim.max_epochs?"),
        ("--optin.max_epochs=3", "did you mean optim?"),
        ("--model.cutof=3", "did you mean model.cutoff?"),
        ("--dataset.train.scr=x", "did you mean dataset.train.src?"),
        ("--optim.schedule.warm_up=0.1", "did you mean optim.schedule.warmup?"),
        ("--optim.optimizer_params.weight_decai=0", "did you mean weight_decay?"),
        ("--optim.optimizer=adam", "did you mean Adam?"),
        ("--model.name=segn", "did you mean segnn?"),
        ("--check-point=x", "did you mean --checkpoint?"),
        ("--optim.lr_initial=0,001", "optim.lr_initial: input should be a valid number"),
        ("--optim.lr_initial=.nan", "finite"),
        ("--optim.batch_size=0", "greater than 0"),
        ("--model.cutoff=-1", "must be positive"),
        ("--model.irreps_hidden=many", "model: "),
        ("--evaluation_metrics.primary_metric=energy_rmse", "did you mean energy_mse?"),
        ("--evaluation_metrics.metrics.energy=[exit]", "input should be"),
        ("--dataset.test.src=typo.lmdb", "typo.lmdb does not exist"),
        ("--optim.max_epochs", "needs a value"),
        ("--timestamp-id=../up", "names a folder"),
        ("--checkpoint=none.pt", "no checkpoint file"),
        ("--config-yml=configs/is2re/smal.yml", "did you mean configs/is2re/small.yml?"),
        ("--mode=validate", "needs --checkpoint"),
        ("--num-nodes=2", "needs --submit"),
    ],
)
def test_mistakes_are_refused_before_any_work(refused, tiny, flag, expected):
    assert expected in refused("--mode=train", *tiny, flag)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "is empty"),
        ("optim:\n\tmax_epochs: 1\n", "not tabs"),
        ("optim: {}\noptim: {}\n", "line 2: not valid YAML: the key optim appears twice"),
        ("includes: [own.yml]\n", "includes itself"),
        ("model: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
    ],
)
def test_bad_config_files(refused, text, expected):
    Path("own.yml").write_text(text)
    assert expected in refused("--mode=train", "--config-yml=own.yml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_own_config_includes_a_shipped_one_however_it_was_saved(encoding):
    Path("own.yml").write_bytes(
        "# Å\r\nincludes: [configs/is2re/segnn.yml]\r\noptim: {lr_initial: 3e-4}\r\n\r\n".encode(
            encoding
        )
    )
    expected = read_config(find_config("configs/is2re/segnn.yml"))
    expected["optim"]["lr_initial"] = 0.0003
    assert read_config(Path("own.yml")) == expected


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("a.b", "1e-4", 1e-4),
        ("a.b", "True", True),
        ("a.b", "None", None),
        ("a.b", "[1, 2e0]", [1, 2.0]),
        ("a.src", "2024", "2024"),
        ("a.b", "x: #y", "x: #y"),
        ("a.b", "1:30", "1:30"),
    ],
)
def test_override_values(key, text, value):
    assert parse_override(key, text) == value


def test_data_paths_are_also_found_beside_the_config_and_under_the_data_root(
    lmdb, monkeypatch, tmp_path
):
    for name in ("project/mine.lmdb", "disk/val.lmdb"):
        Path(name).parent.mkdir()
        Path(name).write_bytes(lmdb.read_bytes())
    Path("project/run.yml").write_text(
        "includes: [configs/is2re/small.yml]\ndataset: {train: {src: mine.lmdb}, val: {src: "
        "data/val.lmdb}}"
    )
    monkeypatch.setenv("SEGNN_OCP_DATA", str(tmp_path / "disk"))
    (job,) = plan_jobs(Path("project/run.yml"), {}, None, RunOptions("train", Path()))
    assert [s["src"] for s in job.config["dataset"].values()] == [
        str(tmp_path / "project/mine.lmdb"),
        str(tmp_path / "disk/val.lmdb"),
    ]


def test_a_loss_needs_no_coefficient_and_wandb_is_selectable(lmdb):
    overrides = {
        "dataset.train.src": str(lmdb),
        "loss_functions": [{"energy": {"fn": "mae"}}],
        "logger": "wandb",
    }
    (job,) = plan_jobs(Path(TINY[0].split("=")[1]), overrides, None, RunOptions("train", Path()))
    assert job.config["loss_functions"][0]["energy"]["coefficient"] == 1
    assert job.config["logger"] == {"name": "wandb"}


def test_make_refuses_the_classic_stack_on_a_new_python(tmp_path):
    python = tmp_path / "python3.13"
    python.write_text(
        f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = (3, 13); '
        'exec(sys.argv[1])" "$2"\n'
    )
    python.chmod(0o755)
    result = subprocess.run(
        ["make", "-C", ROOT, "demo", "STACK=classic", f"PYTHON={python}", f"VENV={tmp_path}/venv"],
        capture_output=True,
        text=True,
    )
    assert "needs Python 3.10 to 3.12" in result.stderr
    assert not (tmp_path / "venv").exists()
