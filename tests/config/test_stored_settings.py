"""A resumed run keeps its settings, apart from those that the user has typed or edited."""

import shutil
import subprocess
from pathlib import Path

import pytest

from segnn_ocp.config import files, origin
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import ROOT

pytestmark = pytest.mark.one_stack

MODEL = ["--model.num_layers=1", "--model.irreps_hidden=4x0e+2x1o", "--model.width=8"]
SHIPPED = "--config-yml=configs/is2re/small.yml"


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


def stored():
    return read_checkpoint("checkpoints/a/checkpoint.pt")["config"]


@pytest.fixture
def train(cli, lmdb, tmp_path, monkeypatch):
    """With a copy of the shipped configs, which an upgrade is free to change."""
    shutil.copytree(ROOT / "configs", "configs")
    for module in (files, origin):
        monkeypatch.setattr(module, "shipped_root", lambda: tmp_path)
    Path("configs/is2re/small.yml").write_text(
        "includes: [base.yml]\n"
        "dataset: {train: {src: nowhere, holdout: 0.2, noisy_nodes: {sigma: 0.05}}}\n"
        "model: {name: segnn}\n"
        "optim: {batch_size: 8, max_epochs: 2, lr_initial: 0.01, schedule: {kind: cosine}}\n"
    )

    def run(*flags, source=True):
        data = [f"--dataset.train.src={lmdb}"] if source else []
        return cli("--mode=train", *MODEL, "--timestamp-id=a", *data, *flags).err

    return run


def test_an_upgrade_changes_nothing_and_a_flag_does(train):
    train(SHIPPED, "--optim.clip_grad_norm=5", "--seed=4")
    before = stored()
    edit(
        "configs/is2re/small.yml", "max_epochs: 2", "max_epochs: 4, optimizer: SOAP, ema_decay: 0.9"
    )
    edit("configs/is2re/small.yml", "holdout: 0.2, noisy_nodes: {sigma: 0.05}", "holdout: 0.4")
    edit("configs/is2re/base.yml", "fn: mae", "fn: mse")
    assert "keeps its own optim.max_epochs=2 (the config has 4)" in train(SHIPPED, source=False)
    assert stored() == before
    train(SHIPPED, "--optim.max_epochs=3")
    assert stored() == {**before, "optim": {**before["optim"], "max_epochs": 3}}


@pytest.mark.parametrize("path", ["mine.yml", "configs/mine.yml"])
def test_only_the_edits_of_ones_own_file_count(train, path):
    Path(path).write_text(
        "includes: [configs/is2re/small.yml]\noptim: {max_epochs: 1, lr_initial: 0.02, "
        "ema_decay: 0.9}\n"
    )
    train(f"--config-yml={path}", "--optim.lr_initial=0.03")
    edit(path, "max_epochs: 1", "max_epochs: 2, weight_decay: 0.5")
    edit(path, ", ema_decay: 0.9", "")
    edit("configs/is2re/small.yml", "batch_size: 8", "batch_size: 2")
    train(f"--config-yml={path}")
    optim = stored()["optim"]
    assert (
        optim["max_epochs"],
        optim["lr_initial"],
        optim["batch_size"],
        optim.get("ema_decay"),
    ) == (2, 0.03, 8, None)
    assert optim["optimizer_params"]["weight_decay"] == 0.5


def test_other_data_are_fine_tuned_on_with_the_present_config(train, cli, lmdb):
    train(SHIPPED, "--optim.lr_initial=0.03")
    flags = [f"--dataset.train.src={lmdb}", "--dataset.train.first_n=6", "--timestamp-id=b"]
    assert (
        "Fine-tuning"
        in cli("--mode=train", SHIPPED, *flags, "--checkpoint=checkpoints/a/checkpoint.pt").err
    )
    assert read_checkpoint("checkpoints/b/checkpoint.pt")["config"]["optim"]["lr_initial"] == 0.01


def test_the_list_of_shipped_configs_is_complete():
    listing = subprocess.run(
        ["git", "ls-files", "*.yml"], cwd=ROOT / "configs", capture_output=True, text=True
    )
    if not listing.stdout:
        pytest.skip("needs a git checkout")
    assert [
        name for name in listing.stdout.split() if not origin.shipped_name(ROOT / "configs" / name)
    ] == []
