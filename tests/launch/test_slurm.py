"""Against a real SLURM that the tests start on loopback."""

import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from segnn_ocp.storage.checkpoint import read_checkpoint
from tests.launch.clusters import (
    QUIET,
    SETTINGS,
    logs,
    require_slurm,
    slurm,
    start_again,
    start_munge,
)
from tests.support import ROOT, metrics_of, wait_for

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.one_stack]

ONE_NODE = """
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000 Gres=gpu:h100:2,gpumem:no_consume:80G
GresTypes=gpu,gpumem
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=test Nodes=ALL Default=YES State=UP PriorityTier=1 GraceTime=60
PartitionName=scavenge Nodes=ALL State=UP PriorityTier=1 PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
PartitionName=short Nodes=ALL State=UP MaxTime=2:00:00
"""


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture(scope="module")
def cluster():
    require_slurm()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        Path(folder, "slurm.conf").write_text(
            (SETTINGS + ONE_NODE).format(
                host=socket.gethostname().split(".")[0], folder=folder, ports=free_ports()
            )
        )
        for number in range(2):  # stand-ins for the GPUs' device files
            Path(folder, f"gpu{number}").symlink_to(["/dev/null", "/dev/zero"][number])
        Path(folder, "gres.conf").write_text(
            f"Name=gpu Type=h100 File={folder}/gpu[0-1]\nName=gpumem Count=80G Flags=CountOnly\n"
        )
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        daemons = [start_munge(folder)]
        try:
            daemons += [subprocess.Popen([name, "-D"], **QUIET) for name in ("slurmctld", "slurmd")]
            wait_for(lambda: slurm("sinfo", "-h", "-p", "test", "-o", "%t") == "idle", 60)
            yield
        finally:
            slurm("scancel", "--signal=KILL", "--full", "--partition=test")
            for daemon in reversed(daemons):
                daemon.kill()
                daemon.wait()


def wait_until_the_queue_is_empty():
    wait_for(lambda: not slurm("squeue", "-h"))
    assert "Traceback" not in logs(), logs()


@pytest.mark.slow_cluster
@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize(
    ("cause", "ranks"), [("time limit", 2), ("pre-emption", 1), ("cancelling pre-emption", 1)]
)
def test_a_signalled_job_is_requeued_and_finishes(cli, tiny, cause, ranks):
    flags = ["--mode=train", *tiny, "--optim.max_epochs=30", f"--optim.batch_size={4 // ranks}"]
    partition = f"--slurm-partition={'scavenge' if 'cancel' in cause else 'test'}"
    outcome = cli(*flags, "--submit", "--cpu", f"--num-gpus={ranks}", "--timestamp-id=a", partition)
    assert ("submit it again with --timestamp-id a" in outcome.err) == ("cancel" in cause)
    job = re.search(r"job (\d+)", outcome.out)[1]
    wait_for(lambda: Path("checkpoints/a/checkpoint.pt").exists() or not slurm("squeue", "-h"))
    if cause == "time limit":
        slurm("scancel", "--signal=USR2", job)
    else:
        slurm("sbatch", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true")
    wait_for(lambda: slurm("squeue", "-h", "-j", job, "-o", "%T") == "PENDING", 60)
    assert 0 < read_checkpoint("checkpoints/a/checkpoint.pt")["step"] < 90, logs()
    start_again(job)
    wait_until_the_queue_is_empty()

    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", job), logs()
    for expected in (f"Rank {ranks - 1} of {ranks}", "restart 1", "Resuming"):
        assert expected in logs()
    cli(*flags, "--optim.batch_size=4", "--timestamp-id=local")
    assert metrics_of("a")["val"]["energy_mae"] == pytest.approx(
        metrics_of("local")["val"]["energy_mae"], abs=5e-3
    )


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
    out = cli(
        *flags, "--submit", "--cpu", "--num-gpus=2", "--slurm-mem=4", "--sweep-yml=sweep.yml"
    ).out
    assert len(re.findall(r"job \d+_[01]", out)) == 2
    wait_until_the_queue_is_empty()
    assert [
        read_checkpoint(f"checkpoints/s_run{n}/checkpoint.pt")["config"]["model"]["width"]
        for n in (0, 1)
    ] == [
        8,
        12,
    ]
    assert metrics_of("s_run0")["test"] != metrics_of("s_run1")["test"]
    assert len({path.read_text() for path in Path("logs").glob("*/port.0")}) == 2


@pytest.mark.usefixtures("cluster")
def test_slurms_refusal_is_passed_on(refused, tiny):
    assert "did you mean test?" in refused(
        "--mode=train", *tiny, "--submit", "--slurm-partition=tset"
    )
    assert "SLURM refused the job" in refused("--mode=train", *tiny, "--submit", "--slurm-mem=500")
    assert "--constrant" in refused("--mode=train", *tiny, "--submit", "--slurm.constrant=a100")
    assert "SLURM refused" in refused("--mode=train", *tiny, "--submit", "--slurm.gres=gpu:v100:1")
    assert "limit of 120" in refused(
        "--mode=train", *tiny, "--submit", "--slurm.partition=short", "--slurm.time=1-0"
    )
    assert not slurm("squeue", "-h")


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize(
    ("flag", "ranks"),
    [("gres=gpu:h100:2,gpumem:40G", 2), ("gres=gpumem:40G", 1), ("ntasks=2", 2)],
)
def test_slurm_grants_what_was_typed_whatever_its_variables_say(
    cli, tiny, monkeypatch, flag, ranks
):
    variables = {"TIMELIMIT": "30", "PARTITION": "short", "NO_REQUEUE": "1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    flags = ["--slurm-partition=test", "--slurm-timeout=12", "--slurm.hold=true", f"--slurm.{flag}"]
    job = re.search(r"job (\d+)", cli("--mode=train", *tiny, "--submit", *flags).out)[1]
    granted = slurm("scontrol", "show", "job", job)
    slurm("scancel", job)
    for expected in ("TimeLimit=12:00:00", "Partition=test", "Requeue=1", f"NumTasks={ranks}"):
        assert expected in granted
    assert f"MinMemoryNode={8 * ranks}G" in granted
    assert re.search(rf"TresPerNode=\S*gpu:(h100:)?{ranks}", granted)


@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
def test_typed_gpus_within_a_partitions_limit(cli, tiny, monkeypatch):
    """The site's set-up line puts emulated GPUs behind those that SLURM hands out.

    It is submitted from another job.
    """
    of_job = {
        "JOB_ID": "99",
        "NTASKS": "1",
        "MEM_PER_CPU": "100",
        "MEM_PER_NODE": "200",
        "CPU_BIND": "mask_cpu:0x100",
    }
    for name, value in of_job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import os\nfrom tests.gpu.emulation import emulate_from_now_on\n"
        "emulate_from_now_on(len(os.environ['CUDA_VISIBLE_DEVICES'].split(',')))\n"
        # One string, since srun labels each piece that is written.
        "print('It sees %s %s' % (os.environ['CUDA_VISIBLE_DEVICES'], "
        "os.environ.get('SLURM_MEM_PER_CPU')))\n"
    )
    flags = [
        "--slurm.gres=gpu:h100:2",
        "--slurm.mem_per_gpu=3G",
        "--slurm.partition=short",
        "--optim.batch_size=2",
    ]
    flags += [
        f"--slurm.setup=export PYTHONPATH={Path('site').absolute()}:{ROOT}",
        "--slurm.srun_args=--label",
    ]
    job = re.search(
        r"job (\d+)", cli("--mode=train", *tiny, "--submit", *flags, "--timestamp-id=a").out
    )[1]
    wait_until_the_queue_is_empty()
    for expected in (
        "JobState=COMPLETED",
        "TimeLimit=02:00:00",
        "gpu:h100:2",
        "MemPerTres=gres:gpu:3072",
    ):
        assert expected in slurm("scontrol", "show", "job", job), logs()
    assert "on 2 x Emulated GPU" in logs()
    assert "1: Rank 1 of 2" in logs()
    assert "1: It sees 0,1 None" in logs()


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch sees a GPU here")
@pytest.mark.usefixtures("cluster")
def test_a_job_that_asked_for_gpus_and_sees_none_fails_at_once(cli, tiny):
    job = re.search(r"job (\d+)", cli("--mode=train", *tiny, "--submit").out)[1]
    wait_for(lambda: not slurm("squeue", "-h"))
    assert "JobState=FAILED" in slurm("scontrol", "show", "job", job)
    assert "asked for GPUs, but torch sees none" in logs()
    assert not Path("checkpoints").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
def test_the_tasks_of_a_plain_srun_are_ranks_of_one_run(cli, tiny):
    command = [sys.executable, ROOT / "main.py", "--mode=train", *tiny, "--optim.batch_size=2"]
    result = subprocess.run(
        ["srun", "--ntasks=2", *command], capture_output=True, text=True, timeout=240
    )
    assert result.stderr.count("on 2 x ") == 1, result.stderr
    (run,) = Path("results").iterdir()
    cli("--mode=train", *tiny, "--timestamp-id=one")
    assert metrics_of(run.name)["val"] == pytest.approx(metrics_of("one")["val"], abs=1e-3)


@pytest.mark.slow_cluster
@pytest.mark.usefixtures("cluster")
def test_rank_0s_log_names_the_rank_that_failed_first(cli, tiny):
    Path("faulty.py").write_text(
        "import os\nfrom segnn_ocp.plugin.trainer import SEGNNTrainer\nif "
        "os.environ.get('SLURM_PROCID') == '1':\n    SEGNNTrainer.after_step = lambda self: 1 / "
        "0\n"
    )
    out = cli("--mode=train", *tiny, "--submit", "--cpu", "--num-gpus=2", "--import=faulty.py").out
    wait_for(lambda: not slurm("squeue", "-h"))
    first_log = Path(out.split("log ")[1].strip()).read_text()
    assert (
        f"Rank 1 on {socket.gethostname().split('.')[0]} failed first: ZeroDivisionError"
        in first_log
    )
    assert "Requeueing" not in logs()


@pytest.mark.slow_cluster
@pytest.mark.usefixtures("cluster")
def test_a_job_of_ones_own_is_warned_that_its_time_will_run_out(tiny):
    Path("hasty.py").write_text(
        "from segnn_ocp.plugin.parts import pace\npace.MEASURED_SECONDS = 0.1\n"
    )
    command = [
        sys.executable,
        ROOT / "main.py",
        "--mode=train",
        *tiny,
        "--optim.max_epochs=100000",
        "--import=hasty.py",
    ]
    with subprocess.Popen(["srun", "--time=5", *command], stderr=subprocess.PIPE, text=True) as job:
        warning = next((line for line in job.stderr if "the job has only" in line), "")
        slurm("scancel", "--signal=KILL", "--partition=test")
    assert re.search(r"only 0:0[345]:\d\d left, and will not be requeued", warning)
    wait_for(lambda: not slurm("squeue", "-h"))


@pytest.mark.usefixtures("cluster")
def test_doctor_lists_the_partitions(cli):
    assert "short: at most 2 hours, gpu:h100:2" in cli("doctor").out
