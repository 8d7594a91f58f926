import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.launch.jobs import RunOptions
from segnn_ocp.launch.ranks import Place, gpu_for
from segnn_ocp.plugin import TaskDataset
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.tasks.is2re import Is2reDataset
from segnn_ocp.tasks.loader import RankSampler, balanced_shares
from tests.support import ROOT, finish, metrics_of, weights_of

TORCHRUN = [
    *("-m", "torch.distributed.run", "--nproc-per-node=2"),
    *("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"),
]


@given(st.integers(1, 40), st.integers(1, 5), st.integers(1, 4))
def test_ranks_share_each_global_batch_exactly_once(samples, batch_size, ranks):
    dataset = TaskDataset({"format": "any", "src": "any"})
    dataset.num_samples = samples
    alone = [
        sorted(request.indices)
        for request in RankSampler(dataset, batch_size * ranks, 0, 1, seed=3)
    ]
    steps = zip(
        *(RankSampler(dataset, batch_size, rank, ranks, seed=3) for rank in range(ranks)),
        strict=True,
    )
    assert [
        sorted(i for request in step if not request.padding for i in request.indices)
        for step in steps
    ] == alone
    assert sorted(index for batch in alone for index in batch) == list(range(samples))


def test_balancing_needs_no_metadata_and_writes_nothing(lmdb):
    dataset = pickle.loads(pickle.dumps(Is2reDataset({"format": "is2re", "src": str(lmdb)})))
    shares = balanced_shares(range(8), dataset.cost, 2)
    assert [sum(len(dataset.structure(i).numbers) for i in share) for share in shares] == [40, 40]
    assert list(lmdb.parent.iterdir()) == [lmdb]


@pytest.mark.parametrize(
    "launcher",
    ["forked", *(pytest.param(name, marks=pytest.mark.slow) for name in ("spawned", "torchrun"))],
)
def test_two_ranks_equal_one_with_the_same_global_batch(cli, start, two_ranks, tiny, launcher):
    """Eleven samples in batches of ten leave the second rank with nothing in the last step."""
    run = [
        "--mode=train",
        *tiny,
        "--optim.optimizer=SGD",
        "--optim.optimizer_params.momentum=0.9",
        "--optim.clip_grad_norm=null",
    ]
    cli(*run, "--optim.batch_size=10", "--timestamp-id=one")
    two = [*run, "--optim.batch_size=5", "--optim.eval_batch_size=5", "--timestamp-id=two"]
    if launcher == "forked":
        output = two_ranks(*two, "--optim.num_workers=1")
    elif launcher == "spawned":
        output = finish(start(*two, "--num-gpus=2", "--optim.num_workers=1"))
    else:
        output = finish(start(*two, program=[*TORCHRUN, ROOT / "main.py"]))
    assert output.count("2 x ") == 1

    # The momentum is a weighted sum of every step's gradient.
    one, two = (
        read_checkpoint(Path("checkpoints", name, "checkpoint.pt"))["optimizer"]["state"]
        for name in ("one", "two")
    )
    torch.testing.assert_close(two, one, rtol=1e-3, atol=1e-5)
    torch.testing.assert_close(weights_of("two"), weights_of("one"))
    for split in ("val", "test"):
        assert metrics_of("two")[split] == pytest.approx(metrics_of("one")[split], abs=1e-6)
    one, two = (np.load(f"results/{name}/ocp_predictions.npz") for name in ("one", "two"))
    assert two["ids"].tolist() == one["ids"].tolist()
    np.testing.assert_allclose(two["energy"], one["energy"], atol=1e-6)


def test_balancing_reads_no_record(lmdb, monkeypatch):
    dataset = Is2reDataset({"format": "is2re", "src": str(lmdb)})
    monkeypatch.setattr(LmdbFile, "__getitem__", None)
    assert sum(len(request.indices) for request in RankSampler(dataset, 2, 0, 2, seed=0)) in (5, 6)


@pytest.mark.parametrize(("visible", "expected"), [(1, 0), (4, 3)])
def test_a_task_may_see_its_own_gpu_or_all(monkeypatch, visible, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert (
        gpu_for(Place(7, 3, 8, may_see_own_gpu_only=True), RunOptions("train", Path())) == expected
    )
