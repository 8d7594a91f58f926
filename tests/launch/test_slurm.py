"""Against a real SLURM that the tests start on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.support import ROOT, metrics_of, wait_for

pytestmark = pytest.mark.xdist_group("slurm")

SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000 Gres=gpu:h100:2
GresTypes=gpu
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=test Nodes=ALL Default=YES State=UP PriorityTier=1 GraceTime=60
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
PartitionName=short Nodes=ALL State=UP MaxTime=2:00:00
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture(scope="module")
def cluster():
    if os.geteuid() != 0 or not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))):
        reason = "needs root and the packages slurmctld, slurmd, slurm-client and munge"
        (pytest.fail if os.environ.get("SEGNN_OCP_REQUIRE_SLURM") else pytest.skip)(reason)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder, "slurm.conf").write_text(
            SETTINGS.format(host=socket.gethostname().split(".")[0], folder=folder, ports=free_ports())
        )
        for number in range(2):  # stand-ins for the GPUs' device files
            Path(folder, f"gpu{number}").symlink_to(["/dev/null", "/dev/zero"][number])
        Path(folder, "gres.conf").write_text(f"Name=gpu Type=h100 File={folder}/gpu[0-1]\n")
        key = Path(folder, "munge.key")
        key.write_bytes(os.urandom(128))
        key.chmod(0o600)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        daemons = [subprocess.Popen(["munged", "-F", "--force", f"--socket={folder}/munge.sock", *files], **quiet)]
        try:
            wait_for(Path(folder, "munge.sock").exists, 20)
            daemons += [subprocess.Popen([name, "-D"], **quiet) for name in ("slurmctld", "slurmd")]
            wait_for(lambda: slurm("sinfo", "-h", "-p", "test", "-o", "%t") == "idle", 60)
            yield
        finally:
            slurm("scancel", "--signal=KILL", "--full", "--partition=test")
            for daemon in reversed(daemons):
                daemon.kill()
                daemon.wait()


def logs():
    return "\n".join(path.read_text() for path in Path("logs").glob("*/*.out"))


def wait_until_the_queue_is_empty():
    wait_for(lambda: not slurm("squeue", "-h"), 240)
    assert "Traceback" not in logs(), logs()


@pytest.mark.slow_cluster
@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize(("cause", "ranks"), [("time limit", 2), ("pre-emption", 1)])
def test_a_signalled_job_is_requeued_and_finishes(cli, tiny, cause, ranks):
    flags = ["--mode=train", *tiny, "--optim.max_epochs=30", f"--optim.batch_size={4 // ranks}"]
    job = re.search(r"job (\d+)", cli(*flags, "--submit", "--cpu", f"--num-gpus={ranks}", "--timestamp-id=a").out)[1]
    wait_for(lambda: Path("checkpoints/a/checkpoint.pt").exists() or not slurm("squeue", "-h"))
    if cause == "time limit":
        slurm("scancel", "--signal=USR2", job)
    else:
        slurm("sbatch", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true")
    wait_for(lambda: slurm("squeue", "-h", "-j", job, "-o", "%T") in ("PENDING", ""))
    assert 0 < read_checkpoint("checkpoints/a/checkpoint.pt")["step"] < 90, logs()
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")  # SLURM holds a requeued job for two minutes
    wait_until_the_queue_is_empty()

    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", job), logs()
    for expected in (f"Rank {ranks - 1} of {ranks}", "restart 1", "Resuming"):
        assert expected in logs()
    cli(*flags, "--optim.batch_size=4", "--timestamp-id=local")
    assert metrics_of("a")["val"]["energy_mae"] == pytest.approx(metrics_of("local")["val"]["energy_mae"], abs=5e-3)


@pytest.mark.slow_cluster
@pytest.mark.usefixtures("cluster")
def test_a_sweep_of_two_rank_jobs_shares_a_node_and_keeps_results_apart(cli):
    Path("sweep.yml").write_text("model.width: [8, 12]\n")
    sizes = [f"--dataset.{split}.samples=7" for split in ("train", "val", "test")]
    flags = [
        "--mode=train",
        "--config-yml=configs/nbody/charged.yml",
        *sizes,
        "--optim.max_epochs=2",
        "--timestamp-id=s",
    ]
    out = cli(*flags, "--submit", "--cpu", "--num-gpus=2", "--slurm-mem=4", "--sweep-yml=sweep.yml").out
    assert len(re.findall(r"job \d+_[01]", out)) == 2
    wait_until_the_queue_is_empty()
    assert [read_checkpoint(f"checkpoints/s_run{n}/checkpoint.pt")["config"]["model"]["width"] for n in (0, 1)] == [
        8,
        12,
    ]
    assert metrics_of("s_run0")["test"] != metrics_of("s_run1")["test"]
    assert len({path.read_text() for path in Path("logs").glob("*/port.0")}) == 2


@pytest.mark.usefixtures("cluster")
def test_slurms_refusal_is_passed_on(refused, tiny):
    assert "did you mean test?" in refused("--mode=train", *tiny, "--submit", "--slurm-partition=tset")
    assert "SLURM refused the job" in refused("--mode=train", *tiny, "--submit", "--slurm-mem=500")
    assert "--constrant" in refused("--mode=train", *tiny, "--submit", "--slurm.constrant=a100")
    assert "SLURM refused" in refused("--mode=train", *tiny, "--submit", "--slurm.gres=gpu:v100:1")
    assert "limit of 120" in refused("--mode=train", *tiny, "--submit", "--slurm.partition=short", "--slurm.time=1-0")
    assert not slurm("squeue", "-h")


@pytest.mark.usefixtures("cluster")
def test_typed_gpus_within_a_partitions_limit(cli, tiny):
    """The site's set-up line puts emulated GPUs behind those that SLURM hands out."""
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import os\nfrom tests.gpu.main import emulate\nemulate(len(os.environ['CUDA_VISIBLE_DEVICES'].split(',')))\n"
    )
    flags = ["--slurm.gres=gpu:h100:2", "--slurm.mem_per_gpu=3G", "--slurm.partition=short", "--optim.batch_size=2"]
    flags += [f"--slurm.setup=export PYTHONPATH={Path('site').absolute()}:{ROOT}", "--slurm.srun_args=--label"]
    job = re.search(r"job (\d+)", cli("--mode=train", *tiny, "--submit", *flags, "--timestamp-id=a").out)[1]
    wait_until_the_queue_is_empty()
    for expected in ("JobState=COMPLETED", "TimeLimit=02:00:00", "gpu:h100:2", "MemPerTres=gres:gpu:3072"):
        assert expected in slurm("scontrol", "show", "job", job), logs()
    assert "on 2 x Emulated GPU" in logs()
    assert "1: Rank 1 of 2" in logs()


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch sees a GPU here")
@pytest.mark.usefixtures("cluster")
def test_a_job_that_asked_for_gpus_and_sees_none_fails_at_once(cli, tiny):
    job = re.search(r"job (\d+)", cli("--mode=train", *tiny, "--submit").out)[1]
    wait_for(lambda: not slurm("squeue", "-h"))
    assert "JobState=FAILED" in slurm("scontrol", "show", "job", job)
    assert "asked for GPUs, but torch sees none" in logs()
    assert not Path("checkpoints").exists()


@pytest.mark.usefixtures("cluster")
def test_the_tasks_of_a_plain_srun_are_ranks_of_one_run(cli, tiny):
    command = [sys.executable, ROOT / "main.py", "--mode=train", *tiny, "--optim.batch_size=2"]
    result = subprocess.run(["srun", "--ntasks=2", *command], capture_output=True, text=True, timeout=240)
    assert result.stderr.count("on 2 x ") == 1, result.stderr
    (run,) = Path("results").iterdir()
    cli("--mode=train", *tiny, "--timestamp-id=one")
    assert metrics_of(run.name)["val"] == pytest.approx(metrics_of("one")["val"], abs=1e-3)


@pytest.mark.usefixtures("cluster")
def test_doctor_lists_the_partitions(cli):
    assert "short: at most 2 hours, gpu:h100:2" in cli("doctor").out
