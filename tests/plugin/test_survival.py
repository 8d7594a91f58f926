"""Runs that are killed, signalled, or meet a full disk or a diverging loss."""

import os
import shlex
import signal
from pathlib import Path

import pytest
import torch

from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.plugin.trainer import SEGNNTrainer
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.training.run_state import random_state
from tests.support import finish, full_disk, metrics_of, wait_for, weights_of

# Runs the command line, and kills itself at the given call of the given point.
KILLER = """
import os, pathlib, signal, sys
from segnn_ocp.cli import main
from segnn_ocp.plugin.trainer import SEGNNTrainer
point, fatal_call = sys.argv[1], int(sys.argv[2])
owner = pathlib.Path if point == "save" else SEGNNTrainer
name = {"step": "_backward", "validation": "_chunk", "save": "write_bytes"}[point]
original, calls = getattr(owner, name), []
def dying(self, *arguments):
    calls.append(1)
    if len(calls) == fatal_call:
        if point == "save":
            original(self, arguments[0][: len(arguments[0]) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return original(self, *arguments)
setattr(owner, name, dying)
main(sys.argv[3:])
"""


@pytest.fixture
def run(tiny):
    return ["--mode=train", *tiny, "--optim.max_epochs=5", "--optim.checkpoint_every=2"]


def assert_same_run(first, second):
    for name in ("checkpoint.pt", "best_checkpoint.pt"):
        assert torch.equal(weights_of(first, name), weights_of(second, name))
    assert metrics_of(first) == metrics_of(second)
    assert (
        Path("results", first, "history.csv").read_text()
        == Path("results", second, "history.csv").read_text()
    )


def test_killed_three_times_and_resumed_equals_uninterrupted(cli, start, run):
    cli(*run, "--timestamp-id=whole")
    steps = []
    for point, call in (("step", 6), ("save", 4), ("validation", 5)):
        finish(start(point, call, *run, "--timestamp-id=killed", code=KILLER), -signal.SIGKILL)
        steps.append(read_checkpoint("checkpoints/killed/checkpoint.pt")["step"])
        assert bool(list(Path("checkpoints/killed").glob(".*.partial"))) == (point == "save")
    assert 0 < steps[0] < steps[1] < steps[2] < 15
    assert "Resuming" in cli(*run, "--timestamp-id=killed").err
    assert_same_run("whole", "killed")


@pytest.fixture
def _signal_handlers_restored():
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR2)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.usefixtures("_signal_handlers_restored")
@pytest.mark.parametrize(("method", "call"), [("_forward", 8), ("_chunk", 4), ("_chunk", 13)])
def test_a_signal_in_training_or_validation_loses_nothing(cli, run, monkeypatch, method, call):
    forward = AtomsSEGNN.forward

    def noisy(self, batch, **options):  # as dropout would, so that the random state matters
        out = forward(self, batch, **options)
        return {name: torch.dropout(value, 0.3, self.training) for name, value in out.items()}

    monkeypatch.setattr(AtomsSEGNN, "forward", noisy)
    cli(*run, "--timestamp-id=whole")
    final_state = random_state(torch.device("cpu"))["torch"]
    original, calls = getattr(SEGNNTrainer, method), []

    def signalling(*arguments):
        calls.append(1)
        if len(calls) == call:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    monkeypatch.setattr(SEGNNTrainer, method, signalling)
    cli(*run, "--timestamp-id=stopped", status=143)
    cli(*run, "--checkpoint=checkpoints/stopped/checkpoint.pt")
    assert_same_run("whole", "stopped")
    assert torch.equal(random_state(torch.device("cpu"))["torch"], final_state)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signalling_the_process_group_saves_and_prints_the_resume_command(cli, start, run, number):
    process = start(
        *run,
        "--optim.max_epochs=9999",
        "--optim.num_workers=1",
        "--timestamp-id",
        "a",
        "--run-dir",
        "my runs",
    )
    wait_for(Path("my runs/checkpoints/a/best_checkpoint.pt").exists)
    os.killpg(process.pid, number)
    command = shlex.split(finish(process, 128 + number).splitlines()[-1])
    saved = read_checkpoint("my runs/checkpoints/a/checkpoint.pt")
    assert (
        f"at step {saved['step']}"
        in cli(*command[2:], f"--optim.max_epochs={int(saved['epoch']) + 1}").err
    )
    assert Path("my runs/results/a/metrics.json").exists()


@pytest.mark.slow
def test_resuming_with_another_batch_size_keeps_the_epoch(cli, run):
    cli(*run, "--timestamp-id=a", "--optim.max_epochs=2")
    assert (
        "at step 12"
        in cli(*run, "--timestamp-id=a", "--optim.batch_size=2", "--optim.max_epochs=3").err
    )


def test_an_id_is_not_reused_for_other_data(cli, refused, run):
    cli(*run, "--timestamp-id=a", "--optim.max_epochs=1")
    assert "other training data" in refused(*run, "--timestamp-id=a", "--dataset.train.first_n=5")


def test_a_non_finite_loss_names_the_system_and_keeps_the_checkpoint(refused, run, monkeypatch):
    forward, culprits = AtomsSEGNN.forward, []

    def diverging(self, batch):
        out = forward(self, batch)
        if self.training:
            culprits.append(batch.sid[1])
            if len(culprits) == 5:
                out["energy"] = out["energy"] + torch.tensor([0, torch.nan, 0, 0])
        return out

    monkeypatch.setattr(AtomsSEGNN, "forward", diverging)
    message = refused(*run, "--timestamp-id=a")
    assert f"step 5, in systems {culprits[-1]}." in message
    assert "checkpoints/a/checkpoint.pt" in message
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["step"] == 4


def test_a_full_disk_destroys_nothing(cli, refused, run):
    cli(*run, "--timestamp-id=a", "--optim.max_epochs=1")
    before = {path: path.read_bytes() for path in Path("checkpoints/a").iterdir()}
    with full_disk(30_000):
        message = refused(*run, "--timestamp-id=a")
    assert "cannot write" in message
    assert {path: path.read_bytes() for path in Path("checkpoints/a").iterdir()} == before


def test_a_damaged_checkpoint_is_not_trained_over(cli, refused, run):
    cli(*run, "--timestamp-id=a", "--optim.max_epochs=1")
    latest = Path("checkpoints/a/checkpoint.pt")
    latest.write_bytes(damaged := latest.read_bytes()[:-500])
    assert "damaged" in refused(*run, "--timestamp-id=a")
    assert latest.read_bytes() == damaged
