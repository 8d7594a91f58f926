import json
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import add_adsorbate, fcc111, molecule
from ase.constraints import FixCartesian
from ase.optimize import LBFGS

from segnn_ocp import SEGNNCalculator, screen
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.inference import relaxation
from segnn_ocp.structures.anomalies import adsorbate_of, anomalies
from segnn_ocp.structures.structure import Structure
from tests.support import SMALL_POTENTIAL, csv_rows, emt_frames, emt_start, energies

UNSEEN = range(100, 104)


@pytest.fixture
def starts():
    ase.io.write("starts.extxyz", [emt_start(seed) for seed in UNSEEN])
    return "starts.extxyz"


def test_unseen_starts_reach_emts_minima_as_with_ases_optimiser(cli, potential, starts):
    out = cli(
        "relax", potential, starts, "--out=relaxed.traj", "--fmax=0.01", "--batch-atoms=20"
    ).out
    rows = csv_rows(out)
    for seed, row, found in zip(UNSEEN, rows, ase.io.read("relaxed.traj", ":"), strict=True):
        minimum, alone = emt_frames(seed)[-1], emt_start(seed)
        assert np.abs(alone.positions - minimum.positions).max() > 0.12
        assert np.abs(found.positions - minimum.positions).max() < 0.05
        assert float(row["energy_eV"]) == pytest.approx(minimum.get_potential_energy(), abs=0.03)
        assert (row["converged"], row["flags"]) == ("True", "")
        alone.calc = SEGNNCalculator(potential)
        (optimizer := LBFGS(alone, logfile=None)).run(fmax=0.01)
        assert abs(int(row["steps"]) - optimizer.nsteps) <= 1
        np.testing.assert_allclose(found.positions, alone.positions, atol=5e-3)


def test_constraints_hold_and_a_limit_is_reported(cli, potential):
    atoms = emt_start(100)
    atoms.constraints += [FixCartesian(8, (True, True, False))]
    atoms.write("start.traj")
    (row,) = csv_rows(cli("relax", potential, "start.traj", "--out=out.traj", "--steps=2").out)
    moves = np.abs(ase.io.read("out.traj").positions - atoms.positions)
    assert (row["steps"], row["converged"]) == ("2", "False")
    assert moves[:4].max() == moves[8, :2].max() == 0 < moves[8, 2]


def test_an_interrupted_call_keeps_what_was_finished(
    cli, refused, potential, trained, starts, monkeypatch
):
    assert "needs a checkpoint with forces" in refused("relax", trained, starts, "--out=out.extxyz")
    advance = relaxation._Run.advance

    def interrupted(run, prediction):
        if run.number == 2:
            raise KeyboardInterrupt
        return advance(run, prediction)

    monkeypatch.setattr(relaxation._Run, "advance", interrupted)
    out = cli("relax", potential, starts, "--out=out.extxyz", "--batch-atoms=1", status=130).out
    kept = [atoms.get_potential_energy() for atoms in ase.io.read("out.extxyz", ":")]
    assert len(kept) == 2
    np.testing.assert_allclose(energies(out), kept, atol=1e-5)


@pytest.mark.parametrize(
    ("moved", "expected"), [([], []), ([12, 13], ["desorbed"]), ([12], ["dissociated"])]
)
def test_an_adsorbate_that_left_or_broke_is_flagged(moved, expected):
    atoms = fcc111("Pt", (2, 2, 3), vacuum=9.0)
    add_adsorbate(atoms, molecule("CO"), 1.9, "ontop", mol_index=1)
    start, positions = Structure.from_atoms(atoms), atoms.positions.copy()
    positions[moved, 2] += 2
    assert anomalies(start, replace(start, positions=positions), adsorbate_of(start)) == expected


@pytest.fixture
def is2re():
    ends = [emt_frames(seed)[-1] for seed in UNSEEN]
    labels = [
        {"label": end.get_potential_energy(), "relaxed_positions": end.positions} for end in ends
    ]
    write_lmdb(
        Path("is2re.lmdb"),
        [Structure.from_atoms(emt_start(s), id=str(s), **labels[s - 100]) for s in UNSEEN],
    )
    return "is2re.lmdb"


def test_run_relaxations_writes_fairchems_files_and_goes_on(
    cli, refused, potential, is2re, monkeypatch
):
    flags = [
        "--mode=run-relaxations",
        *SMALL_POTENTIAL,
        "--checkpoint",
        potential,
        "--task.write_pos=true",
    ]
    assert "dataset.relax.src" in refused(*flags)
    flags += [
        f"--dataset.relax.src={is2re}",
        "--task.relax_opt={traj_dir: trajectories, maxstep: 0.1}",
    ]
    cli(*flags, "--timestamp-id=a")
    saved = np.load("results/a/relaxed_positions.npz")
    assert (saved["ids"].tolist(), saved["chunk_idx"].tolist()) == (
        list(map(str, UNSEEN)),
        [9, 18, 27],
    )
    frames = ase.io.read("trajectories/100.traj", ":")
    assert len(frames) > 3
    np.testing.assert_allclose(frames[-1].positions, saved["pos"][:9])
    scores = json.loads(Path("results/a/relaxation_metrics.json").read_text())
    assert max(scores["is2re_energy_mae"], scores["is2rs_positions_mae"]) < 0.03
    assert scores["is2rs_positions_average_distance_within_threshold"] > 0.8
    monkeypatch.setattr(relaxation, "_step", None)
    cli(*flags, "--timestamp-id=b")
    assert json.loads(Path("results/b/relaxation_metrics.json").read_text()) == pytest.approx(
        scores
    )


def test_evaluate_and_submission_relax_first(cli, potential, is2re):
    splits = [
        "--checkpoint",
        potential,
        *(f"--{name}={is2re}" for name in ("id", "ood-ads", "ood-cat", "ood-both")),
    ]
    cli("evaluate", *splits, "--out=scores.json")
    assert json.loads(Path("scores.json").read_text())["scores"]["mean"]["energy_mae"] < 0.03
    cli("submission", *splits, "--out=s.npz", "--allow-partial")
    saved = np.load("s.npz")
    expected = [emt_frames(int(seed))[-1].get_potential_energy() for seed in saved["id_ids"]]
    np.testing.assert_allclose(saved["id_energy"], expected, atol=0.03)


def test_screening_relaxes_each_candidate(potential):
    (ranking,) = screen(
        potential, fcc111("Cu", (2, 2, 2), vacuum=6.0), "O", kinds=["fcc", "hcp"], height=1.7
    )
    for candidate in ranking.candidates:
        minimum = emt_frames(int(candidate.sites[0].kind == "hcp"))[-1]
        assert candidate.position[2] == pytest.approx(minimum.positions[8, 2], abs=0.05)
        assert candidate.energy == pytest.approx(minimum.get_potential_energy(), abs=0.03)
        assert not candidate.flags
