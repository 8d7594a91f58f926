"""A real SLURM of two nodes.

Each has its own network, host name and processes, and only a cable joins the two.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.launch.clusters import (
    SETTINGS,
    Node,
    logs,
    require_namespaces,
    require_slurm,
    start_munge,
)
from tests.support import ROOT, wait_for, weights_of

pytestmark = pytest.mark.slow_cluster

ADDRESSES = {"first": "10.99.0.1", "second": "10.99.0.2"}
TWO_NODES = """
SlurmctldHost=first
SlurmdTimeout=5
MessageTimeout=3
TCPTimeout=1
KillWait=2
ReturnToService=2
NodeName=first,second CPUs=2 RealMemory=20000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def connect(first, second):
    first.run("ip", "link", "delete", "cable")
    ends = [word for node in (first, second) for word in ("name", "cable", "netns", node.pid)]
    subprocess.run(["ip", "link", "add", *ends[:4], "type", "veth", "peer", *ends[4:]], check=True)
    for node in (first, second):
        node.run("ip", "address", "add", f"{ADDRESSES[node.name]}/24", "dev", "cable")
        node.run("ip", "link", "set", "cable", "up")


@pytest.fixture
def nodes(monkeypatch):
    require_slurm()
    require_namespaces()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "slurm.conf").write_text((SETTINGS + TWO_NODES).format(folder=folder))
        Path(folder, "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in ADDRESSES.items())
        )
        monkeypatch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        munge, found = start_munge(folder), []
        try:
            found += [Node(name, folder) for name in ADDRESSES]
            connect(*found)
            found[0].start("slurmctld")
            for node in found:
                node.start("slurmd")
            wait_for(lambda: found[0].run("sinfo", "-h", "-o", "%D %t") == "2 idle", 60)
            yield found
        finally:
            for node in found:
                node.cut_power()
            munge.kill()
            munge.wait()


def test_a_run_that_loses_a_node_ends_with_the_weights_of_an_unbroken_one(cli, tiny, nodes):
    first, second = nodes
    # The second rank lingers after a checkpoint in the middle of an epoch, so that its node is lost
    # just there.
    Path("linger.py").write_text(
        "import os, pathlib, time\nfrom segnn_ocp.plugin.trainer import SEGNNTrainer\ndef "
        "after_step(self, usual=SEGNNTrainer.after_step):\n    usual(self)\n    if self.step == "
        "5 and os.environ['SLURM_PROCID'] == '1' and 'SLURM_RESTART_COUNT' not in os.environ:\n  "
        "      pathlib.Path('lingering').touch()\n        time.sleep(600)\n"
        "SEGNNTrainer.after_step = after_step\n"
    )
    flags = [
        "--mode=train",
        *tiny,
        "--optim.max_epochs=3",
        "--optim.batch_size=2",
        "--optim.checkpoint_every=4",
        "--cpu",
    ]
    queued = ["--submit", "--num-nodes=2", "--timestamp-id=a", "--import=linger.py"]
    job = re.search(r"job (\d+)", first.run(sys.executable, ROOT / "main.py", *flags, *queued))[1]
    wait_for(lambda: Path("lingering").exists() or not first.run("squeue", "-h"))
    # of 9, in three epochs
    assert read_checkpoint("checkpoints/a/checkpoint.pt")["step"] == 4, logs()

    second.cut_power()
    wait_for(lambda: first.run("squeue", "-h", "-o", "%T") in ("PENDING", ""))
    nodes[1] = second = Node("second", Path(os.environ["SLURM_CONF"]).parent)
    connect(first, second)
    second.start("slurmd")
    # SLURM holds a requeued job for two minutes
    first.run("scontrol", "update", f"JobId={job}", "StartTime=now")
    cli(*flags, "--num-gpus=2", "--timestamp-id=unbroken")
    wait_for(lambda: not first.run("squeue", "-h"))

    assert "JobState=COMPLETED" in first.run("scontrol", "show", "job", job), logs()
    for expected in (
        "Rank 0 of 2 on first, restart 1",
        "Rank 1 of 2 on second, restart 1",
        "at step 4",
    ):
        assert expected in logs()
    torch.testing.assert_close(weights_of("a"), weights_of("unbroken"), rtol=0, atol=0)
