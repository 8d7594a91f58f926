import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch

import segnn_ocp.plugin  # noqa: F401 (makes fairchem importable)
from segnn_ocp.data import oc20
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import slabs


def splits(path):
    return [f"--{domain.replace('_', '-')}={path}" for domain in oc20.DOMAINS]


@pytest.fixture
def predictions(trained):
    return trained.parents[2] / "results/run/ocp_predictions.npz"


def test_evaluate_prints_and_saves_the_papers_table(cli, trained, predictions):
    for count, domain in enumerate(oc20.DOMAINS, start=3):
        write_lmdb(oc20.split_path(f"val_{domain}"), slabs(count))
    out = cli("evaluate", "--checkpoint", trained).out
    errors = np.abs(np.load(predictions)["energy"] - [s.label for s in slabs(11)])
    expected = [errors[:count].mean() for count in range(3, 7)]
    saved = json.loads(predictions.with_name("evaluation.json").read_text())["scores"]
    assert [row["energy_mae"] for row in saved.values()] == pytest.approx(
        [*expected, np.mean(expected)], abs=1e-5
    )
    for text in ("OOD Both", "0.5310", "0.5715", "5.32%", f"{saved['mean']['energy_mae']:.4f}"):
        assert text in out


def test_submission_has_the_leaderboards_layout_and_equals_fairchems(
    cli, trained, lmdb, predictions, monkeypatch
):
    from fairchem.core.scripts import make_submission_file

    monkeypatch.setattr(oc20, "SYSTEMS", dict.fromkeys(oc20.SYSTEMS, 11))
    assert (
        "fairchem_leaderboard"
        in cli("submission", "--checkpoint", trained, "--out=s.npz", *splits(lmdb)).out
    )
    paths = dict.fromkeys(oc20.DOMAINS, str(predictions))
    make_submission_file.main(
        Namespace(**paths, dataset="OC20", out_path="theirs.npz", is2re_relaxations=False)
    )
    ours, theirs = np.load("s.npz"), np.load("theirs.npz")
    assert (
        sorted(ours)
        == sorted(theirs)
        == sorted(f"{d}_{part}" for d in oc20.DOMAINS for part in ("ids", "energy"))
    )
    assert (
        ours["ood_cat_ids"].tolist() == theirs["ood_cat_ids"].tolist() == [s.id for s in slabs(11)]
    )
    assert (ours["id_energy"].dtype, ours["id_energy"].shape) == (np.float32, (11,))
    np.testing.assert_allclose(ours["id_energy"], theirs["id_energy"], atol=1e-5)


def test_submission_refuses_what_would_waste_a_try(cli, refused, trained, lmdb):
    command = ["submission", "--checkpoint", trained, "--out=s.npz"]
    assert "download oc20 --splits test" in refused(*command)
    assert "11 systems, but OC20's has 24,948" in refused(*command, *splits(lmdb))
    write_lmdb(Path("twice.lmdb"), slabs(2) * 2)
    assert "repeats the ids 100, 91" in refused(
        *command, *splits(lmdb), "--ood-both=twice.lmdb", "--allow-partial"
    )
    broken = read_checkpoint(trained)
    broken["state_dict"]["tag_embedding.weight"].fill_(torch.nan)
    torch.save(broken, "nan.pt")
    assert "not finite" in refused(
        *command, *splits(lmdb), "--checkpoint=nan.pt", "--allow-partial"
    )
    assert not Path("s.npz").exists()
    cli(*command, *splits(lmdb), "--allow-partial")
    assert len(np.load("s.npz")["id_ids"]) == 11
