"""On a real GPU where there is one, and otherwise on an emulated one."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.contender import Contender
from segnn_ocp import SEGNNCalculator
from segnn_ocp.launch.doctor import has_kernels
from segnn_ocp.models import atoms as atoms_model
from segnn_ocp.plugin.trainer import SEGNNTrainer
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.gpu.emulation import emulate_from_now_on, emulated_gpus
from tests.qm9.samples import write_xyz_folder
from tests.support import ROOT, energies, metrics_of, slabs, weights_of, write_extxyz

gpu = nullcontext if torch.cuda.is_available() else emulated_gpus
SMALL = ["--model.num_layers=1", "--model.width=8", "--optim.num_workers=0", "--optim.max_epochs=2"]


@pytest.fixture(params=["is2re", "s2ef", "nbody", "qm9"])
def task(request, tiny, frames):
    if request.param == "is2re":
        return tiny
    if request.param == "s2ef":
        config, data = "s2ef/small", f"src={frames}"
    elif request.param == "nbody":
        config, data = "nbody/charged", "samples=6"
    else:
        config, data = "qm9/alpha", f"src={write_xyz_folder(Path('xyz'))}"
    splits = [f"--dataset.{split}.{data}" for split in ("train", "val", "test")]
    splits += [
        "--dataset.train.first_n=8",
        "--dataset.val.first_n=4",
        "--dataset.test.first_n=4",
    ] * ("s2ef" in config)
    # SOAP's first steps magnify rounding errors, so two runs of it cannot be compared.
    return [
        f"--config-yml=configs/{config}.yml",
        *splits,
        *SMALL,
        "--optim.batch_size=4",
        "--optim.optimizer=Adam",
    ]


def assert_same_scores(first, second):
    assert metrics_of(first)["val"] == pytest.approx(metrics_of(second)["val"], rel=5e-3)


def test_training_resuming_and_predicting_equal_the_cpus(cli, task):
    run = ["--mode=train", *task, "--optim.schedule.kind=constant", "--optim.schedule.warmup=0"]
    run += ["--optim.schedule.milestones=[]", "--optim.relaxed_position_weight=[5,5]"]
    cli(*run, "--timestamp-id=cpu", "--cpu")
    with gpu():
        assert "on 1 x CPU" not in cli(*run, "--timestamp-id=gpu", "--optim.max_epochs=1").err
        assert "Resuming" in cli(*run, "--timestamp-id=gpu").err
        cli(
            "--mode=predict",
            *task,
            "--checkpoint=checkpoints/cpu/best_checkpoint.pt",
            "--timestamp-id=p",
        )
    torch.testing.assert_close(weights_of("gpu"), weights_of("cpu"), atol=2e-3, rtol=0)
    expected, found = (np.load(f"results/{name}/ocp_predictions.npz") for name in ("cpu", "p"))
    for name in set(expected) - {"ids"}:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "task",
    ["is2re", *(pytest.param(name, marks=pytest.mark.slow) for name in ("nbody", "qm9"))],
    indirect=True,
)
def test_two_ranks_equal_one(cli, two_ranks, task):
    cli("--mode=train", *task, "--timestamp-id=one", "--cpu")
    prepare = None if torch.cuda.device_count() > 1 else emulate_from_now_on
    flags = ["--timestamp-id=two", "--optim.batch_size=2"]
    said = two_ranks("--mode=train", *task, *flags, prepare=prepare)
    assert "on 2 x " in said
    assert "2 x CPU" not in said
    assert_same_scores("two", "one")


def test_predict_and_the_calculator(cli, trained):
    structures = slabs(3)
    path = write_extxyz("slabs.extxyz", structures)
    expected = energies(cli("predict", trained, path, "--device=cpu").out)
    with gpu():
        found = energies(cli("predict", trained, path, "--relaxed=relaxed.extxyz").out)
        calculator = SEGNNCalculator(trained, disable_amp=True)
        assert calculator._predictor.device.type == "cuda"
        assert calculator.get_potential_energy(structures[0].to_atoms()) == pytest.approx(
            expected[0], abs=1e-4
        )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_shipped_model_seats_its_molecules_and_is_fine_tuned(cli, lmdb):
    expected = energies(cli("predict", "metals", lmdb, "--device=cpu").out)
    flags = ["--config-yml=configs/is2re/finetune.yml", "--checkpoint=metals"]
    flags += [f"--dataset.train.src={lmdb}", "--optim.max_epochs=1", "--optim.num_workers=0"]
    with gpu():
        found = energies(cli("predict", "metals", lmdb).out)
        assert "on 1 x CPU" not in cli("--mode=train", *flags).err
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("flag", ["--amp", "--tf32"])
def test_validation_stays_in_float32(cli, tiny, trained, flag):
    with gpu():
        cli("--mode=train", *tiny, flag, "--timestamp-id=a")
    cli(
        "--mode=validate",
        *tiny,
        "--cpu",
        "--checkpoint=checkpoints/a/best_checkpoint.pt",
        "--timestamp-id=v",
    )
    assert metrics_of("a")["val"] == pytest.approx(metrics_of("v")["val"], abs=1e-5)
    assert not torch.backends.cuda.matmul.allow_tf32


def test_a_planted_device_fault_is_caught(cli, tiny, monkeypatch):
    monkeypatch.setattr(
        atoms_model.inputs, "envelope", lambda lengths, cutoff: lengths * torch.ones(len(lengths))
    )
    cli("--mode=train", *tiny, "--cpu", "--optim.max_epochs=1")
    with gpu(), pytest.raises(RuntimeError, match=r"CPU and CUDA|same device"):
        cli("--mode=train", *tiny)


@pytest.mark.parametrize("config", ["is2re/segnn", "is2re/small", "s2ef/small", "s2ef/segnn"])
def test_a_step_rarely_waits_for_the_device(cli, lmdb, frames, monkeypatch, config):
    after_step, waits = SEGNNTrainer.after_step, []

    def counting(trainer):
        after_step(trainer)
        waits.append(dict(emulation.waits))
        emulation.waits.clear()

    monkeypatch.setattr(SEGNNTrainer, "after_step", counting)
    flags = [
        f"--dataset.train.src={frames if 's2ef' in config else lmdb}",
        "--dataset.train.first_n=11",
    ]
    flags += ["--dataset.train.holdout=0", "--dataset.val=null", "--dataset.test=null"]
    flags += [*SMALL, "--optim.batch_size=1", "--optim.max_epochs=1", "--optim.checkpoint_every=99"]
    with emulated_gpus() as emulation:
        cli("--mode=train", f"--config-yml=configs/{config}.yml", *flags)
    assert waits[2:9] == [{}] * 7
    # Ten steps' losses, metrics and stop requests; a config that clips the gradient logs its norm
    # too.
    assert sum(waits[9].values()) == (1 if config == "is2re/segnn" else 2), waits[9]


def test_a_deferred_non_finite_loss_names_its_system_and_reaches_no_checkpoint(
    refused, tiny, monkeypatch
):
    forward, seen = atoms_model.AtomsSEGNN.forward, []

    def diverging(self, batch):
        out = forward(self, batch)
        seen.extend(batch.sid[:1] * self.training)
        if self.training and len(seen) == 4:
            out["energy"] = torch.cat([out["energy"][:1] * torch.nan, out["energy"][1:]])
        return out

    monkeypatch.setattr(atoms_model.AtomsSEGNN, "forward", diverging)
    with gpu():
        message = refused("--mode=train", *tiny, "--timestamp-id=a")
    assert len(seen) > 4
    assert f"step 4, in systems {seen[3]}." in message
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["step"] == 3
    assert weights_of("a").isfinite().all()


def test_out_of_memory_names_the_batch_and_the_remedy(refused, tiny, trained, lmdb, monkeypatch):
    def exhausted(*_, **options):
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(atoms_model.AtomsSEGNN, "forward", exhausted)
    message = refused("--mode=train", *tiny)
    assert "out of memory on a batch of 4 systems" in message
    assert "optim.batch_size" in message
    assert "--batch-atoms" in refused("predict", trained, lmdb)


@pytest.mark.usefixtures("_no_slurm")
def test_doctor_checks_each_device(cli):
    with gpu():
        out = cli("doctor").out
    assert out.count("differ from float64") >= 2
    assert "has kernels for it" in out
    assert out.endswith("All checks passed.\n")


@pytest.mark.usefixtures("_no_slurm")
def test_doctor_fails_with_the_remedy(refused, monkeypatch):
    with emulated_gpus(), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "get_device_capability", lambda _: (12, 0))
        assert "STACK=current" in refused("doctor")
    inputs = atoms_model.AtomsSEGNN.inputs

    def wrong_in_float32(*arguments):
        x, graph = inputs(*arguments)
        return x * (1.1 if x.dtype == torch.float32 else 1), graph

    monkeypatch.setattr(atoms_model.AtomsSEGNN, "inputs", wrong_in_float32)
    assert "Do not train here" in refused("doctor")


def test_which_builds_have_kernels():
    assert has_kernels((8, 9), ["sm_80", "sm_86"])
    assert has_kernels((12, 0), ["sm_90", "compute_90"])
    assert not has_kernels((12, 0), ["sm_80", "sm_90", "sm_90a"])
    assert not has_kernels((7, 0), ["sm_75", "compute_120"])


def test_amp_moves_the_oc20_models_outputs_by_less_than_a_percent(real_data):
    overrides = {
        "dataset.train.src": str(real_data / "oc20/is2re_val_20.lmdb"),
        "optim.batch_size": 2,
    }
    made = Contender(ROOT / "configs/is2re/segnn.yml", overrides, "cpu", compiled=False)
    with torch.no_grad():
        exact = made.network(*made.model.inputs(made.batch))
        with torch.autocast("cpu", torch.bfloat16):
            rounded = made.network(*made.model.inputs(made.batch))
    assert 0 < (rounded - exact).norm() / exact.norm() < 0.01
