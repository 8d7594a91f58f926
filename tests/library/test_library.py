"""The functions of `segnn_ocp`, as a script or a notebook uses them."""

import copy
import doctest
import inspect
import logging
import os
import random
import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase.calculators.emt import EMT

import segnn_ocp
from segnn_ocp import UserError
from segnn_ocp.cli import commands, training
from segnn_ocp.cli.parsing import Parser
from segnn_ocp.plugin.trainer import SEGNNTrainer
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.support import (
    SMALL_POTENTIAL,
    TINY,
    as_overrides,
    blocks,
    emt_start,
    energies,
    slabs,
    weights_of,
    write_extxyz,
)

SMALL = "configs/is2re/small.yml"


@pytest.fixture
def systems():
    return ase.io.read(write_extxyz("mine.extxyz", slabs(24)), ":")


def test_the_manuals_example_equals_the_command_line(cli, systems, potential, monkeypatch):
    monkeypatch.setattr(segnn_ocp, "relax", partial(segnn_ocp.relax, steps=3))
    names = {"slab": ase.build.fcc111("Pt", (2, 2, 3), vacuum=8), "potential": potential}
    exec(blocks("python.md", "python")[0], names)
    ase.io.write("train.extxyz", systems[:-20])
    ase.io.write("val.extxyz", systems[-20:])
    data = ["--dataset.train.src=train.extxyz", "--dataset.val.src=val.extxyz"]
    cli("--mode=train", "--config-yml", SMALL, *data, "--optim.max_epochs=2", "--timestamp-id=a")
    typed = energies(cli("predict", "checkpoints/a/best_checkpoint.pt", "mine.extxyz").out)
    assert typed.std() > 1e-3
    np.testing.assert_allclose(names["found"]["energy"], typed, atol=2e-6)
    model = names["model"]
    np.testing.assert_allclose(
        model(model.batch(systems[:4]))["energy"].tolist(), typed[:4], atol=1e-5
    )
    errors = typed[-20:] - [atoms.info["y_relaxed"] for atoms in systems[-20:]]
    assert names["run"].metrics["val"]["energy_mae"] == pytest.approx(
        np.abs(errors).mean(), abs=1e-5
    )
    assert len(names["relaxed"]) == len(systems)


@pytest.mark.usefixtures("systems")
@pytest.mark.parametrize("name", segnn_ocp.__all__)
def test_each_public_name_has_an_example_that_runs(name, trained, potential):
    shutil.copy(trained, "best_checkpoint.pt")
    shutil.copy(potential, "potential.pt")
    emt_start(100).write("slab_with_oxygen.extxyz")
    text = inspect.getdoc(found := getattr(segnn_ocp, name))
    example = doctest.DocTestParser().get_doctest(
        text, {"ase": ase, "segnn_ocp": segnn_ocp}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, bool(attempted)) == (0, True)
    for argument in () if name == "UserError" else inspect.signature(found).parameters:
        assert argument in text.partition("Args:")[2]


def test_every_flag_is_an_argument(monkeypatch):
    def flags(parser):
        return {action.dest for action in parser._actions} - {
            "help",
            "version",
            "checkpoint",
            "files",
            "config_yml",
        }

    assert flags(training._parser()) <= set(inspect.signature(segnn_ocp.train).parameters)
    monkeypatch.setattr(Parser, "read", lambda parser, _: sys.exit(flags(parser)))
    for name in ("predict", "relax", "screen"):
        with pytest.raises(SystemExit) as stop:
            commands.run([name])
        assert (
            {"imports"}
            < stop.value.code
            <= set(inspect.signature(getattr(segnn_ocp, name)).parameters)
        )


def process_state():
    root = logging.getLogger()
    return (
        (root.handlers[:], root.level, root.filters[:], logging.getLogger("segnn_ocp").level),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)],
        (torch.get_default_dtype(), torch.get_num_threads(), torch.backends.cudnn.deterministic),
        (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        (os.getcwd(), dict(os.environ), sys.path[:]),
    )


@pytest.fixture
def _a_fresh_notebook(monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", False)
    monkeypatch.delenv("PYTORCH_CUDA_ALLOC_CONF", raising=False)
    logging.getLogger("segnn_ocp").setLevel(logging.NOTSET)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("_a_fresh_notebook")
def test_nothing_of_the_callers_changes(systems, potential, capsys):
    logging.getLogger().handlers.clear()
    originals, before = copy.deepcopy(systems), process_state()
    for run_id, trainer in (("a", "segnn"), ("b", "segnn"), ("c", "ocp")):
        overrides = {**as_overrides(TINY), "trainer": trainer}
        run = segnn_ocp.train(
            SMALL, train=systems[:8], val=systems[8:12], overrides=overrides, timestamp_id=run_id
        )
    assert "epoch 2/2" in capsys.readouterr().err
    assert torch.equal(weights_of("a"), weights_of("b"))
    model = segnn_ocp.load_model(run.checkpoint).train()
    segnn_ocp.predict(model, systems)
    list(segnn_ocp.screen(model, ase.build.fcc111("Pt", (2, 2, 3), vacuum=8), "O"))
    relaxed = segnn_ocp.relax(potential, systems[:2], steps=2, out="relaxed.traj")
    assert process_state() == before
    assert model.training and all(weight.requires_grad for weight in model.parameters())
    assert not np.allclose(relaxed[0].positions, systems[0].positions)
    for atoms, original in zip(systems, originals, strict=True):
        assert (atoms, atoms.info, atoms.calc) == (original, original.info, None)
        assert atoms.get_tags().tolist() == original.get_tags().tolist()


def test_an_interrupt_saves_and_then_reaches_the_caller(systems, monkeypatch):
    def train(**options):
        return segnn_ocp.train(SMALL, train=systems[:8], overrides=as_overrides(TINY), **options)

    after_step, before = SEGNNTrainer.after_step, process_state()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            SEGNNTrainer,
            "after_step",
            lambda self: (signal.raise_signal(signal.SIGINT), after_step(self)),
        )
        train(timestamp_id="a")
    assert process_state() == before
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["step"] == 1
    assert train(checkpoint="checkpoints/a/checkpoint.pt").id == "a"
    assert torch.equal(weights_of("a"), weights_of(train().id))


def test_a_dictionary_and_labels_in_calculators(frames):
    given = ase.io.read(frames, ":6")
    overrides = as_overrides(SMALL_POTENTIAL)
    config = {"includes": ["configs/s2ef/small.yml"], "seed": np.int64(3)}
    run = segnn_ocp.train(config, train=given, val=given, overrides=overrides)
    found = segnn_ocp.predict(run.checkpoint, given)
    errors = np.concatenate(found["forces"]) - np.concatenate(
        [atoms.calc.results["forces"] for atoms in given]
    )
    assert run.metrics["val"]["forces_mae"] == pytest.approx(np.abs(errors).mean(), rel=1e-4)
    shared = EMT()
    for atoms in given:
        atoms.calc = shared
        atoms.get_forces()
    with pytest.raises(UserError, match=r"record 0.*has no energy"):
        # and not the last frame's for all
        segnn_ocp.train(config, train=given, val=given, overrides=overrides)


MISTAKES = {
    "did you mean fmax": lambda model, atoms: segnn_ocp.relax(model, atoms, f_max=0.1),
    "needs a checkpoint with forces": lambda model, atoms: segnn_ocp.relax(model, atoms),
    "missing a required": lambda model, atoms: segnn_ocp.predict(model),
    "batch_atoms must be": lambda model, atoms: segnn_ocp.predict(model, atoms, batch_atoms="all"),
    "structure 1 is a int": lambda model, atoms: segnn_ocp.predict(model, [atoms, 3]),
    "does not exist": lambda model, atoms: segnn_ocp.predict(model, "nothing.xyz"),
    "not Atom": lambda model, atoms: segnn_ocp.predict(atoms, model),
    "also an input": lambda model, atoms: segnn_ocp.predict(model, atoms, out=model),
    "need a checkpoint with forces": lambda model, atoms: segnn_ocp.screen(
        model, atoms, "O", fmax=0.1
    ),
    "keep=False needs": lambda model, atoms: segnn_ocp.screen(model, atoms, "O", keep=False),
    "skin must be": lambda model, atoms: segnn_ocp.SEGNNCalculator(model, skin=None),
    "face must be": lambda model, atoms: segnn_ocp.screen(model, atoms, "O", face="up"),
    "a molecule is": lambda model, atoms: segnn_ocp.screen(model, atoms, [8]),
    "dtype must be": lambda model, atoms: segnn_ocp.load_model(model, dtype="half"),
    "at least one": lambda model, atoms: segnn_ocp.load_model(model).batch([]),
    "optim.max_epochs": lambda model, atoms: segnn_ocp.train(
        SMALL, train=atoms, overrides={"optim.max_epoch": 1}
    ),
    "holds no structures": lambda model, atoms: segnn_ocp.train(SMALL, train=[]),
    "needs --submit": lambda model, atoms: segnn_ocp.train(SMALL, train=atoms, slurm_mem=4),
    "no config file": lambda model, atoms: segnn_ocp.train("smal.yml"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_a_user_error(trained, message):
    with pytest.raises(UserError, match=message):
        MISTAKES[message](trained, slabs(1)[0].to_atoms())


def test_none_stands_for_an_arguments_default(trained, potential):
    def all_none(function, *given):
        parameters = list(inspect.signature(function).parameters.values())[len(given) :]
        return function(*given, **{p.name: None for p in parameters if p.default is not True})

    atoms = emt_start(100)
    expected = segnn_ocp.predict(trained, atoms)["energy"]
    assert all_none(segnn_ocp.predict, trained, atoms)["energy"] == expected
    assert all_none(segnn_ocp.relax, potential, atoms) == segnn_ocp.relax(potential, atoms)
    (ranking,) = all_none(segnn_ocp.screen, trained, atoms[:-1], "O")
    (usual,) = segnn_ocp.screen(trained, atoms[:-1], "O")
    assert [c.energy for c in ranking.candidates] == [c.energy for c in usual.candidates]


def test_screen_without_keeping_only_writes(trained):
    slab = emt_start(100)[:-1]
    assert list(segnn_ocp.screen(trained, slab, "O", out="sites.csv", keep=False)) == []
    (ranking,) = segnn_ocp.screen(trained, slab, "O")
    expected = [candidate.energy for candidate in ranking.candidates]
    np.testing.assert_allclose(energies(Path("sites.csv").read_text()), expected, atol=1e-6)


def test_the_module_holds_its_units_and_passes_gradients(potential):
    model, atoms = segnn_ocp.load_model(potential, dtype="float64"), emt_start(100)
    batch = model.batch(atoms)
    batch["pos"].requires_grad_()
    out = model(batch)
    torch.testing.assert_close(
        -torch.autograd.grad(out["energy"], batch["pos"], retain_graph=True)[0], out["forces"]
    )
    out["forces"].square().sum().backward()
    assert (
        sum(weight.grad.abs().sum() for weight in model.parameters() if weight.grad is not None) > 0
    )
    model.scaling["energy"].references[8] -= 2040.123456789
    other = segnn_ocp.load_model(potential).float()
    other.load_state_dict(model.state_dict())
    assert segnn_ocp.predict(other, atoms)["energy"] == pytest.approx(
        out["energy"].item() - 2040.123456789, abs=1e-5
    )


def test_an_ensemble_of_models_with_different_graphs(trained, systems):
    checkpoint = read_checkpoint(trained)
    checkpoint["config"]["model"].update(cutoff=2.9, skip_subsurface=False)
    write_checkpoint(Path("other.pt"), checkpoint)
    each = np.array([segnn_ocp.predict(path, systems)["energy"] for path in (trained, "other.pt")])
    found = segnn_ocp.predict(
        segnn_ocp.load_model([trained, "other.pt"]), ["mine.extxyz", systems[0]]
    )
    np.testing.assert_allclose(found["energy"][:-1], each.mean(0), atol=1e-5)
    np.testing.assert_allclose(found["energy_spread"][:-1], each.std(0, ddof=1), atol=1e-5)
    assert found["energy_spread"].min() > 1e-5
    assert found["source"][-2:].tolist() == ["mine.extxyz", "Atoms"]
