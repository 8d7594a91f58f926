import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from nbody import trajectories
from nbody.comparison import EGNN, MPNN
from nbody.dataset import NBodyDataset
from nbody.features import particles_of
from nbody.model import NBodySEGNN
from nbody.simulate import SOFTENING, advance_charged, advance_gravity
from nbody.trajectories import simulated
from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import assert_exact, metrics_of, orthogonal


def test_charged_simulator_continues_the_authors_trajectories(real_data):
    loc, vel, charges = (
        np.load(next((real_data / "charged").glob(f"{kind}_*")))
        for kind in ("loc", "vel", "charges")
    )
    for index in range(len(loc)):
        positions, velocities = loc[index, 30].T.copy(), vel[index, 30].T.copy()
        advance_charged(positions, velocities, charges[index, :, 0].copy(), 100)
        np.testing.assert_allclose(
            [positions.T, velocities.T], [loc[index, 31], vel[index, 31]], atol=1e-9
        )


def test_charged_simulator_equals_a_plain_one():
    rng = np.random.default_rng(0)
    x, v, q = rng.normal(size=(5, 3)), rng.normal(size=(5, 3)), np.array([1.0, 1, -1, 1, -1])
    x[1] = x[0] + 0.03  # close enough for the force limit
    positions, velocities = x.copy(), v.copy()
    advance_charged(positions, velocities, q, 50)
    for _ in range(50):
        offsets = x[:, None] - x
        cubes = (np.linalg.norm(offsets, axis=2) + np.eye(5)) ** 3
        v += 0.001 * ((np.outer(q, q) / cubes)[:, :, None] * offsets).sum(1).clip(-100, 100)
        x += 0.001 * v
    np.testing.assert_allclose([positions, velocities], [x, v], atol=1e-10)


def test_gravity_conserves_momentum_and_energy():
    def energy(x, v):
        inverse = (((x[:, None] - x) ** 2).sum(2) + SOFTENING**2) ** -0.5
        return 0.5 * (v**2).sum() - np.triu(inverse, 1).sum()

    x, v = np.random.default_rng(0).normal(size=(2, 100, 3))
    start, momentum, before = x.copy(), v.sum(0), energy(x, v)
    advance_gravity(x, v, 4000)
    assert np.abs(x - start).mean() > 0.5
    np.testing.assert_allclose(v.sum(0), momentum, atol=1e-9)
    assert energy(x, v) == pytest.approx(before, rel=1e-4)


def test_the_cache_is_shared_resumed_and_keyed_by_its_parameters(monkeypatch):
    calls, sample = [], trajectories.charged_sample
    monkeypatch.setattr(trajectories, "charged_sample", lambda *a: calls.append(1) or sample(*a))

    def positions(seed=0, split="train", count=100):
        return simulated(Path("cache"), "charged", 3, seed, split, count)["pos"]

    with ThreadPoolExecutor(3) as ranks:
        results = list(ranks.map(lambda _: positions(), range(3)))
    assert len(calls) == 100
    assert np.array_equal(positions(count=150)[:100], results[2])
    assert len(calls) == 200
    assert not np.isin(positions(seed=1), results[0]).any()
    assert not np.isin(positions(split="val"), results[0]).any()


def write_npy(folder, split, seed):
    folder.mkdir(exist_ok=True)
    loc, vel = np.random.default_rng(seed).normal(size=(2, 4, 49, 3, 5))
    for kind, values in (("loc", loc), ("vel", vel), ("charges", np.ones((4, 5, 1)))):
        np.save(folder / f"{kind}_{split}_charged5_initvel1small.npy", values)
    return loc, vel


def test_npy_layout():
    write_npy(Path("npy"), "train", 0)
    loc, vel = write_npy(Path("npy"), "valid", 1)
    sample = NBodyDataset({"format": "nbody", "src": "npy", "split": "val", "samples": 2000})[2]
    np.testing.assert_allclose(
        [sample.pos.T, sample.vel.T, sample.pos_target.T],
        [loc[2, 30], vel[2, 30], loc[2, 40]],
        atol=1e-6,
    )


def raw_batch(systems=2, size=6):
    generator = torch.Generator().manual_seed(0)
    pos, vel = torch.randn(2, systems * size, 3, generator=generator, dtype=torch.float64)
    charge = torch.randn(systems * size, generator=generator).sign().double()
    return {
        "pos": pos,
        "vel": vel,
        "charge": charge,
        "natoms": torch.full((systems,), size),
        "batch": torch.arange(systems * size) // size,
    }


@pytest.mark.parametrize(
    ("kind", "settings", "equivariant"),
    [
        (NBodySEGNN, {}, True),
        (NBodySEGNN, {"velocity_attribute": False}, True),
        (NBodySEGNN, {"layer": "se_linear", "l_features": 2, "l_attributes": 2}, True),
        (NBodySEGNN, {"layer": "se_nonlinear"}, True),
        (
            NBodySEGNN,
            {"l_features": 2, "l_attributes": 3, "neighbors": 3, "target": "force_target"},
            True,
        ),
        (EGNN, {}, True),
        (EGNN, {"neighbors": 3, "target": "force_target"}, True),
        (MPNN, {}, False),
        (NBodySEGNN, {"l_features": 0, "l_attributes": 1}, False),
    ],
)
@pytest.mark.parametrize("reflect", [False, True])
def test_equivariance_from_raw_inputs(kind, settings, equivariant, reflect):
    torch.manual_seed(0)
    model, batch, turn = (
        kind(width=12, num_layers=2, **settings).double(),
        raw_batch(),
        orthogonal(reflect),
    )
    order, shift = torch.tensor([8, 7, 11, 6, 10, 9, 2, 0, 1, 5, 3, 4]), torch.tensor([1.0, -2, 5])
    moved = {
        **batch,
        "pos": batch["pos"][order] @ turn.T + shift,
        "vel": batch["vel"][order] @ turn.T,
        "charge": batch["charge"][order],
    }
    out = model(batch)[model.target]
    expected = out[order] @ turn.T + shift * (model.target == "pos_target")
    assert torch.allclose(model(moved)[model.target], expected, rtol=0, atol=1e-9) == equivariant
    alone = {name: value[: 1 if name == "natoms" else 6] for name, value in batch.items()}
    assert_exact(model(alone)[model.target], out[:6])


def test_neighbours_are_the_nearest():
    batch = raw_batch(1, 5) | {"pos": torch.tensor([0.0, 1, 3, 7, 15])[:, None] * torch.ones(3)}
    assert particles_of(batch, 2).senders.view(5, 2).tolist() == [
        [1, 2],
        [0, 2],
        [1, 0],
        [2, 1],
        [3, 2],
    ]


def test_charged_run_beats_standing_still_and_draws_its_motion(cli):
    sizes = [f"--dataset.{split}.samples=100" for split in ("train", "val", "test")]
    cli(
        "--mode=train",
        "--config-yml=configs/nbody/charged.yml",
        *sizes,
        "--optim.max_epochs=3",
        "--optim.batch_size=10",
        "--timestamp-id=a",
    )
    baseline = json.loads(Path("results/a/run.json").read_text())["baseline"]
    assert metrics_of("a")["test"]["pos_target_mse"] < baseline["test"]["pos_target_mse"] / 2
    cli("report", "results/a")
    assert Path("results/a/report/motion.png").stat().st_size > 10_000


def test_vector_targets_are_scaled_but_never_shifted(cli, refused):
    flags = [
        "--mode=train",
        "--config-yml=configs/nbody/gravity_force.yml",
        "--dataset.train.particles=4",
        "--optim.max_epochs=1",
    ]
    flags += [f"--dataset.{split}.samples=4" for split in ("train", "val", "test")]
    cli(*flags, "--timestamp-id=a")
    normalizer = read_checkpoint("checkpoints/a/checkpoint.pt")["normalizers"]["force_target"]
    assert normalizer["mean"] == 0
    assert normalizer["rmsd"] != 1
    assert "break equivariance" in refused(
        *flags, "--dataset.train.transforms.normalizer.force_target.mean=1"
    )
