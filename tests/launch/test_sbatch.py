"""The batch script as text."""

import math
import re
from pathlib import Path

import pytest
import yaml

from segnn_ocp.launch import cluster, slurm
from segnn_ocp.launch.cluster import Partition, minutes_of
from segnn_ocp.launch.sbatch import GIGABYTES_PER_RANK
from tests.support import ROOT

pytestmark = [pytest.mark.usefixtures("_no_slurm"), pytest.mark.one_stack]


def test_without_slurm_nothing_runs(refused, tiny):
    assert "needs SLURM" in refused("--mode=train", *tiny, "--submit")
    assert "does not exist" in refused(
        "--mode=train", *tiny, "--submit", "--dataset.val.src=none.lmdb"
    )
    assert not list(Path().iterdir())


def test_the_gpu_multi_node_batch_script(cli, tiny):
    Path("sweep.yml").write_text("seed: [0, 1, 2]\n")
    flags = [
        "--num-nodes=2",
        "--num-gpus=4",
        "--slurm-partition=gpu",
        "--slurm-timeout=1.5",
        "--slurm.constraint=a100",
    ]
    script = cli(
        "--mode=train",
        *tiny,
        "--optim.num_workers=3",
        "--submit",
        "--dry-run",
        *flags,
        "--sweep-yml=sweep.yml",
    ).out
    settings = {
        "nodes=2",
        "ntasks-per-node=4",
        "gpus-per-node=4",
        "cpus-per-task=4",
        "mem=32G",
        "time=90",
        "partition=gpu",
    }
    settings |= {"constraint=a100", "signal=USR2@120", "requeue", "array=0-2%3"}
    assert settings <= set(re.findall(r"^#SBATCH --(.*)$", script, re.MULTILINE))
    assert "gpus" not in cli("--mode=train", *tiny, "--submit", "--dry-run", "--cpu").out.replace(
        str(Path.cwd()), ""
    )
    assert [path.name for path in Path().iterdir()] == ["sweep.yml"]


def test_users_text_stays_text_in_the_batch_script(cli, refused, tiny):
    flags = ["--mode=train", *tiny, "--submit", "--dry-run"]
    script = cli(*flags, "--identifier=a\ntouch x; $(y)", "--logdir=my $(logs)").out
    assert "#SBATCH --job-name=a_touch_x_y_\n" in script
    assert all("'" in line for line in script.splitlines() if "$(logs)" in line)
    assert "cannot take" in refused(*flags, "--slurm-account=a\ntouch x")


@pytest.fixture
def options(cli, tiny):
    def of(*flags):
        script = cli("--mode=train", *tiny, "--submit", "--dry-run", *flags).out
        return dict(re.findall(r"^#SBATCH --([\w-]+)=?(.*)$", script, re.MULTILINE))

    return of


@pytest.mark.parametrize(
    ("flag", "replaced"),
    [
        ("gres=gpu:h100:2", "gpus-per-node"),
        ("gpus_per_task=1", "gpus-per-node"),
        ("mem_per_gpu=9G", "mem"),
        ("mem_per_cpu=1G", "mem"),
        ("cpus_per_gpu=4", "cpus-per-task"),
        *(
            (f"{key}=null", key)
            for key in ("mem", "time", "signal", "requeue", "job-name", "gpus-per-node")
        ),
    ],
)
def test_the_users_option_replaces_our_default(options, flag, replaced):
    assert replaced in options()
    found, (key, value) = options(f"--slurm.{flag}"), flag.split("=")
    assert replaced not in found
    assert found.get(key.replace("_", "-"), "null") == value
    assert "wckey" not in found


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("90", 90),
        ("90:30", 90.5),
        ("11:30:00", 690),
        ("1-2", 1560),
        ("1-2:30", 1590),
        ("1-0:0:30", 1440.5),
    ],
)
def test_times_reach_slurm_as_typed(options, text, minutes):
    Path("run.yml").write_text(f"includes: [configs/is2re/small.yml]\nslurm:\n  time: {text}\n")
    assert options("--config-yml=run.yml")["time"] == text
    assert minutes_of(text) == minutes


def test_the_partition_that_is_asked_for_is_the_one_checked(options, monkeypatch):
    known = [Partition("cpu", True, math.inf, ()), Partition("gpu", False, 1440, ("gpu:a100:4",))]
    monkeypatch.setattr(slurm, "partitions", lambda: known)
    assert "gpus-per-node" not in options()
    for flag in ("--slurm.partition=gpu", "--slurm-partition=gpu"):
        assert options(flag).items() >= {"gpus-per-node": "1", "time": "1440"}.items()


def test_a_partition_that_lists_no_gpus_does_not_make_a_cpu_job(cli, tiny, monkeypatch):
    monkeypatch.setattr(slurm, "partitions", lambda: [Partition("gpu", True, math.inf, ())])
    requests, make = [], slurm.request_for
    monkeypatch.setattr(
        slurm, "request_for", lambda *given: requests.append(make(*given)) or requests[-1]
    )
    assert "takes those that it finds" in cli("--mode=train", *tiny, "--submit", "--dry-run").err
    assert (requests[0].cpu, requests[0].options["gpus_per_node"]) == (False, None)


def test_a_jobs_gpus_are_spread_evenly_and_see_each_other(cli, refused, tiny, options):
    found = options("--slurm.gpus=h100:8", "--num-nodes=2")
    assert (found["gpus-per-node"], found["ntasks-per-node"]) == ("h100:4", "4")
    flags = ["--mode=train", *tiny, "--submit", "--dry-run"]
    assert "evenly among 2" in refused(*flags, "--slurm.gpus=5", "--num-nodes=2")
    assert "--gpu-bind=none" in cli(*flags, "--slurm.gpus_per_task=1").out
    assert (
        "--gpu-bind=none"
        not in cli(*flags, "--slurm.gpus_per_task=1", "--slurm.gpu_bind=closest").out
    )


def test_the_default_time_is_within_the_limits_of_the_qos_and_the_account(
    cli, tiny, options, monkeypatch
):
    """The answers have the form of sacctmgr's `--parsable2`."""
    answers = {
        "qos": "normal|\nshort|04:00:00\nlong|2-00:00:00\nof_gpu|1-12:00:00\n",
        "user": "chem\n",
        "association": "chem||short|long,normal,short|\nbio|||normal|10:00:00\n",
        "partition": "PartitionName=gpu AllowQos=ALL QoS=of_gpu PreemptMode=OFF\n",
    }
    monkeypatch.setattr(
        cluster, "ask", lambda *command: answers[command[command.index("show") + 1]]
    )
    monkeypatch.setattr(slurm, "partitions", lambda: [Partition("gpu", True, math.inf, ("gpu:4",))])
    times = [
        options(*flags)["time"] for flags in ([], ["--slurm-qos=long"], ["--slurm-account=bio"])
    ]
    assert times == ["240", "2160", "600"]
    warned = cli("--mode=train", *tiny, "--submit", "--dry-run", "--slurm-timeout=5").err
    assert "the QOS short allows only 240 minutes" in warned


def test_fairchem_2s_job_has_memory_for_a_node_of_gpus():
    settings = yaml.safe_load((ROOT / "configs/fairchem2/base.yaml").read_text())["job"][
        "scheduler"
    ]["slurm"]
    assert settings["mem_gb"] >= 8 * GIGABYTES_PER_RANK
