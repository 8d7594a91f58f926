"""Normalisers, element references and fine-tuning, and fairchem's own configs."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from segnn_ocp import SEGNNCalculator
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.plugin.stock import OCPTrainer
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import TINY, RunsCode, energies, metrics_of, slabs

TRAIN = ["--mode=train", "--timestamp-id=a"]
BEST = "checkpoints/a/best_checkpoint.pt"
GIVEN = "--dataset.train.transforms.normalizer.energy={mean: -2.5, stdev: 3.0}"
REFERENCES = {1: -3.4, 8: -7.2, 29: -1100.3, 78: -3300.6}

# The keys of fairchem 1.10's configs/oc22/is2re/base.yml and of a model's config that includes it.
OC22 = """
trainer: ocp
dataset:
  train: {format: oc22_lmdb, src: shards, key_mapping: {y_relaxed: energy}}
  val: {src: shards}
logger: wandb
outputs: {energy: {shape: 1, level: system}}
loss_functions: [{energy: {fn: mae}}]
evaluation_metrics:
  metrics: {energy: [mae, mse, energy_within_threshold]}
  primary_metric: energy_mae
model: {name: segnn, num_layers: 1, width: 8, cutoff: 3.5, otf_graph: true}
optim:
  batch_size: 4
  eval_batch_size: 4
  load_balancing: atoms
  num_workers: 0
  optimizer: AdamW
  optimizer_params: {amsgrad: true}
  lr_initial: 1.e-4
  scheduler: ReduceLROnPlateau
  mode: min
  factor: 0.8
  patience: 3
  max_epochs: 1
  energy_coefficient: 1
  ema_decay: 0.999
  clip_grad_norm: 10
  loss_energy: mae
  weight_decay: 0
"""


def normalizer():
    return [float(value) for value in read_checkpoint(BEST)["normalizers"]["energy"].values()]


def test_fine_tuning_refits_the_shift_to_another_functional(cli, trained):
    write_lmdb(Path("b.lmdb"), [replace(s, label=s.label + 7) for s in slabs(11)])
    data = [
        *TINY,
        "--dataset.train.src=b.lmdb",
        "--dataset.val.src=b.lmdb",
        "--optim.lr_initial=1e-9",
    ]
    assert "Refitted the shift" in cli(*TRAIN, *data, "--checkpoint", trained).err
    assert metrics_of("a")["val"]["energy_mae"] < 0.6


@pytest.mark.parametrize("trainer", ["segnn", "ocp"])
@pytest.mark.parametrize("fine_tuning", [False, True])
def test_a_given_normaliser_is_honoured(cli, tiny, trained, trainer, fine_tuning):
    cli(*TRAIN, *tiny, f"--trainer={trainer}", GIVEN, *["--checkpoint", trained] * fine_tuning)
    assert normalizer() == [-2.5, 3.0]


@pytest.mark.usefixtures("_cases")
def test_the_stock_trainer_learns_labels_that_lie_far_from_zero(cli):
    data = [f"--dataset.{split}.src=far_from_zero.extxyz" for split in ("train", "val")]
    cli(*TRAIN, "--config-yml=stock_trainer.yml", *data, "--optim.max_epochs=1")
    assert metrics_of("a")["val"]["energy_mae"] == pytest.approx(0.25, abs=0.05)


def test_the_stock_trainer_never_unpickles_a_checkpoint(cli, tiny, monkeypatch):
    loaded = []
    usual = OCPTrainer.load_checkpoint

    def counting(trainer, *arguments, **options):
        loaded.append(arguments)
        usual(trainer, *arguments, **options)

    monkeypatch.setattr(OCPTrainer, "load_checkpoint", counting)
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("torch.load can run code"))
    stock = [*tiny, "--trainer=ocp"]
    cli(*TRAIN, *stock)  # it ends with the best weights
    cli(*TRAIN, *stock, "--optim.max_epochs=3")  # it resumes, and ends likewise
    cli("--mode=train", *stock, "--checkpoint", BEST)  # it fine-tunes, and ends likewise
    cli("--mode=validate", *stock, "--checkpoint", BEST, "--timestamp-id=v")
    assert len(loaded) == 6
    assert metrics_of("v")["val"] == pytest.approx(metrics_of("a")["val"])


def test_frozen_layers_stay_as_they_are(cli, refused, tiny, trained):
    cli(*TRAIN, *tiny, "--checkpoint", trained, "--optim.freeze_layers=1")
    before, after = (read_checkpoint(path)["state_dict"] for path in (trained, BEST))
    del before["adsorbate_offsets"]  # no weight, but fitted to the labels
    for name, value in before.items():
        assert torch.equal(value, after[name]) == any(
            part in name for part in ("element_", "embedding", "layers.0")
        ), name
    assert "needs a --checkpoint" in refused("--mode=train", *tiny, "--optim.freeze_layers=1")


@pytest.fixture
def totals():
    structures = [
        replace(s, label=s.label + sum(REFERENCES[z] for z in s.numbers)) for s in slabs(12)
    ]
    Path("shards").mkdir()
    write_lmdb(Path("shards/data.0000.lmdb"), structures[:6])
    write_lmdb(Path("shards/data.0001.lmdb"), structures[6:])
    Path("oc22.yml").write_text(OC22)
    return structures


@pytest.mark.parametrize("trainer", ["segnn", "ocp"])
@pytest.mark.parametrize(
    "references", ["{fit: {targets: [energy]}}", "{energy: {file: references.npz}}"]
)
def test_total_energies_with_element_references(cli, totals, trainer, references):
    np.savez("references.npz", coeff=[REFERENCES.get(z, 0.0) for z in range(100)])
    flags = [f"--trainer={trainer}", f"--dataset.train.transforms.element_references={references}"]
    assert (
        "total energies"
        not in cli(*TRAIN, "--config-yml=oc22.yml", "--logger=tensorboard", *flags).err
    )
    found = energies(cli("predict", BEST, "shards").out)
    error = np.abs(found - [s.label for s in totals]).mean()
    assert error < 1
    assert error == pytest.approx(metrics_of("a")["val"]["energy_mae"], abs=5e-3)
    assert SEGNNCalculator(BEST).get_potential_energy(totals[0].to_atoms()) == pytest.approx(
        found[0], abs=1e-4
    )


@pytest.mark.usefixtures("totals")
def test_what_cannot_be_honoured_is_named(refused):
    run = [*TRAIN, "--config-yml=oc22.yml", "--logger=tensorboard"]
    assert "optim.scheduler: LambdaLR" in refused(*run, "--optim.scheduler=LambdaLR")
    assert "optim.loss_energy" in refused(*run, "--optim.loss_energy=mse")
    assert "dataset.train.lin_ref" in refused(*run, "--dataset.train.lin_ref=a.npz")
    torch.save({"element_references": RunsCode("marker")}, "references.pt")
    assert "could run code" in refused(
        *run, "--dataset.train.transforms.element_references.energy.file=references.pt"
    )
    assert not Path("marker").exists()


def test_oc20_labels_become_total_energies(cli, tiny):
    Path("ref.pkl").write_bytes(pickle.dumps({f"random{s.id}": -400.0 for s in slabs(11)}))
    cli(
        *TRAIN,
        *tiny,
        "--dataset.train.train_on_oc20_total_energies=true",
        "--dataset.train.oc20_ref=ref.pkl",
    )
    assert normalizer()[0] == pytest.approx(np.mean([s.label for s in slabs(11)]) - 400)
