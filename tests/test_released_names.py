"""The first promise, against the lists of each release's modules and public names in
tests/stored.
"""

import importlib
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.support import ROOT, as_overrides

HOSTS = {"1": ("segnn_ocp.plugin", "nbody.adapter", "qm9.adapter"), "2": ("segnn_ocp.fairchem2",)}


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_every_released_name_imports_from_its_old_place(release):
    of_other_host = HOSTS["2" if version("fairchem-core").startswith("1.") else "1"]
    missing, lines = [], (ROOT / "tests/stored" / release / "names.txt").read_text().splitlines()
    for path, *names in map(str.split, lines):
        if not path.startswith(of_other_host):
            module = importlib.import_module(path)
            missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert len(lines) > 100
    assert missing == []


def test_an_old_path_is_the_very_module():
    from segnn_ocp.atoms import model
    from segnn_ocp.atoms.roles.finder import NoAdsorbateError

    from segnn_ocp.models import atoms
    from segnn_ocp.structures import roles

    assert model is atoms
    assert NoAdsorbateError is roles.NoAdsorbateError


def test_retired_functions_still_answer(trained, lmdb, cli, capsys):
    import sys

    import torch
    from segnn_ocp.atoms.predictor import Predictor, TrainedModel
    from segnn_ocp.data.tagging import parse_elements

    from segnn_ocp.results.predictions import write_predictions

    assert parse_elements("H,O") == [1, 8]
    assert TrainedModel(trained, torch.device("cpu")).seen_elements == [1, 8, 29, 78]
    write_predictions(Predictor([trained]), [lmdb], sys.stdout, spread=False, batch_atoms=2000)
    written = capsys.readouterr().out
    assert written == cli("predict", trained, lmdb).out


def test_retired_parts_of_the_trainer_still_work(tiny, trained):
    import torch

    from segnn_ocp.launch.jobs import RunOptions, plan_jobs
    from segnn_ocp.plugin.parts import calibration, evaluation, scaling
    from segnn_ocp.plugin.run import trainer_arguments
    from segnn_ocp.plugin.trainer import SEGNNTrainer
    from segnn_ocp.storage.checkpoint import read_checkpoint

    options = RunOptions("train", Path.cwd())
    (job,) = plan_jobs(Path("configs/is2re/small.yml"), as_overrides(tiny), None, options)
    trainer = SEGNNTrainer(**trainer_arguments(job, 0))
    offsets = trainer.model.adsorbate_offsets.clone()
    scaling.use_statistics(trainer, trainer.statistics)
    scaling.start_offsets(trainer, trainer.train_dataset)
    assert offsets.any()
    torch.testing.assert_close(trainer.model.adsorbate_offsets, offsets)

    best = read_checkpoint(trained)
    trainer.checkpoints.load_weights(best)
    scaling.use_checkpoints(trainer, best)
    scaling.adapt_for_fine_tuning(trainer, trainer.train_dataset, trainer.statistics, best)
    expected = best["val_metrics"]["energy_mae"]["metric"]
    scores = evaluation.evaluate(trainer, trainer.val_loader).metrics(trainer.evaluator)
    assert scores["energy_mae"]["metric"] == pytest.approx(expected)
    batches = scaling.errors_by_batch(trainer, trainer.val_dataset, list(range(11)), "energy")
    assert sum(abs(errors).sum() for _, _, errors in batches) / 11 == pytest.approx(expected, 1e-5)
    factor = best["segnn_ocp"]["calibration"]["factor"]
    assert calibration.calibrate(trainer, best)["factor"] == pytest.approx(factor, rel=1e-4)
    trainer.checkpoints.write("mine.pt", training_state=True)
    assert read_checkpoint(trainer.checkpoints.path("mine.pt"))["step"] == 0
