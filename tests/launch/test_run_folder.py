"""A run does what was typed, and overwrites no other."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import TINY, slabs, wait_for, write_extxyz

pytestmark = pytest.mark.one_stack

OWN = [
    "--mode=train",
    *TINY,
    "--dataset.train.src=train.extxyz",
    "--dataset.val.src=val.extxyz",
    "--timestamp-id=a",
]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "expected"), [("train", "other training data"), ("val", "other validation data")]
)
def test_corrected_geometries_are_other_data(cli, refused, name, expected):
    structures = slabs(5)
    for split in ("train", "val"):
        write_extxyz(f"{split}.extxyz", structures)
    cli(*OWN)
    assert "nothing is trained" in cli(*OWN).err
    structures[3] = replace(structures[3], positions=structures[3].positions * 1.001)
    write_extxyz(f"{name}.extxyz", structures)
    assert expected in refused(*OWN)


def test_resuming_into_another_folder_leaves_the_first_alone(cli, tiny, trained):
    shutil.copytree(trained.parents[2], "first")
    before = contents("first")
    flags = [
        "--checkpoint=first/checkpoints/run/checkpoint.pt",
        "--run-dir=other",
        "--optim.max_epochs=3",
    ]
    assert "Resuming" in cli("--mode=train", *tiny, *flags).err
    assert contents("first") == before
    (folder,) = Path("other/checkpoints").iterdir()
    assert read_checkpoint(folder / "checkpoint.pt")["epoch"] == 3
    assert (folder / "best_checkpoint.pt").exists()


def test_an_existing_run_is_not_taken_for_another(cli, refused, tiny, trained):
    cli("--mode=train", *tiny, "--timestamp-id=a")
    before = contents(".")
    assert "did not start from" in refused(
        "--mode=train", *tiny, "--timestamp-id=a", "--checkpoint", trained
    )
    assert "another run" in refused(
        "--mode=validate", *tiny, "--timestamp-id=a", "--checkpoint", trained
    )
    assert contents(".") == before
    Path("checkpoints/a/checkpoint.pt").unlink()
    assert "holds a trained model" in refused("--mode=train", *tiny, "--timestamp-id=a")


def test_a_second_live_run_of_one_id_is_refused(start, refused, tiny):
    run = ["--mode=train", *tiny, "--timestamp-id=a", "--optim.max_epochs=9999"]
    start(*run)
    wait_for(Path("checkpoints/a/checkpoint.pt").exists)
    assert "already running" in refused(*run)


def test_a_resume_says_what_it_takes_and_what_it_cannot(cli, refused, tiny):
    run = ["--mode=train", *tiny, "--timestamp-id=a", "--optim.schedule={kind: constant}"]
    assert "takes" not in cli(*run).err + cli(*run).err
    err = cli(
        *run, "--optim.max_epochs=3", "--optim.lr_initial=1e-5", "--loss_functions.0.energy.fn=mse"
    ).err
    assert "optim.lr_initial=1e-05 (was " in err
    assert "fn=mse (was mae)" in err
    assert (
        read_checkpoint("checkpoints/a/checkpoint.pt")["optimizer"]["param_groups"][0]["lr"] == 1e-5
    )
    assert (
        "optim.optimizer=SOAP (was AdamW)"
        in cli(*run, "--optim.max_epochs=3", "--optim.optimizer=SOAP").err
    )
    assert (
        "cannot keep the optimiser's state"
        in cli(*run, "--optim.max_epochs=4", "--optim.optimizer=SGD").err
    )
    assert "cannot take" in refused(
        *run, "--dataset.train.transforms.normalizer.energy={mean: 1, stdev: 2}"
    )
