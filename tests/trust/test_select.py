"""`select` picks structures that are uncertain and unlike each other."""

import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator

import segnn_ocp
from segnn_ocp.inference.doubt import tempered
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.trust import choosing
from segnn_ocp.trust.choosing import most_instructive
from tests.support import csv_rows, emt_start


def clusters(*sizes):
    """Descriptors, and the cluster of each."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(0).normal(0, 0.01, (len(labels), len(sizes)))
    return np.eye(len(sizes))[labels] + noise, labels


def test_each_kind_gets_a_pick_before_any_gets_a_second():
    descriptors, labels = clusters(30, 10, 5, 3)
    assert labels[most_instructive(np.ones(48), descriptors, 4)].tolist() == [0, 1, 2, 3]


def test_the_doubtful_come_first_and_what_cannot_be_judged_before_them():
    descriptors, labels = clusters(10, 10, 10)
    doubts = np.array([0.1, 1, np.inf])[labels]
    assert labels[most_instructive(doubts, descriptors, 2)].tolist() == [2, 1]


def test_copies_come_last_and_nothing_comes_twice():
    descriptors = np.repeat(np.eye(3), [50, 1, 1], axis=0)
    chosen = most_instructive(np.array([2] * 50 + [1, 1]), descriptors, 52)
    assert {50, 51} < set(chosen[:3])
    assert sorted(chosen) == list(range(52))
    assert sorted(most_instructive(np.zeros(3), np.zeros((3, 2)), 3)) == [0, 1, 2]


def test_a_large_pool_keeps_its_rare_doubtful_structure(monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_COMPARED", 20)
    descriptors, labels = clusters(300, 1, 300)
    doubts = np.array([1, 5, 1])[labels]
    assert sorted(labels[most_instructive(doubts, descriptors, 3)]) == [0, 1, 2]


def test_an_oddity_does_not_outweigh_the_pool_of_an_is2re_model():
    descriptors, labels = clusters(20, 20, 1)
    doubts = tempered(np.array([0.2, 0.3, 20])[labels], Predictor("metals"))
    assert labels[most_instructive(doubts, descriptors, 3)].tolist() == [1, 0, 2]


def test_from_a_trajectory_it_writes_the_odd_frames_without_their_energies(cli, refused, potential):
    pool = [emt_start(0) for _ in range(12)]
    pool[4].positions[-1, 2] += 1.5
    pool[9].positions[6, 2] += 1.5
    for seed, atoms in enumerate(pool):
        atoms.rattle(0.005, seed=seed)
        atoms.calc = SinglePointCalculator(atoms, energy=1.0, forces=np.ones((9, 3)))
    ase.io.write("md.traj", pool)
    rows = csv_rows(cli("select", potential, "md.traj", "--count=3", "--out=next.extxyz").out)
    assert {4, 9} < {int(row["index"]) for row in rows}
    for row, frame in zip(rows, ase.io.read("next.extxyz", ":"), strict=True):
        np.testing.assert_allclose(frame.positions, pool[int(row["index"])].positions, atol=1e-7)
        assert frame.calc is None
        assert frame.constraints[0].index.tolist() == [0, 1, 2, 3]
    assert "the pool has only 12" in refused("select", potential, "md.traj", "--out=b.extxyz")


@pytest.mark.parametrize("models", [["metals"], ["metals", "metals-1"]])
def test_from_screened_candidates(cli, models):
    surfaces = ["--surface=Pt(111)", "--surface=Pd1@Cu(111)"]
    cli("screen", "metals", *surfaces, "--molecule=H", "--best=4", "--out-structures=sites.extxyz")
    chosen = segnn_ocp.select(models, "sites.extxyz", count=4)
    assert {"Pt" in atoms.symbols for atoms in chosen} == {True, False}
    uncertainties = segnn_ocp.predict(models, chosen)["uncertainty"]
    np.testing.assert_allclose([x.info["uncertainty_eV"] for x in chosen], uncertainties, rtol=1e-3)
