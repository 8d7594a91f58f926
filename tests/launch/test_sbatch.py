"""The batch script as text."""

import math
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml

from segnn_ocp.launch import slurm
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
        _, script, of.said = cli("--mode=train", *tiny, "--submit", "--dry-run", *flags)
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


@pytest.fixture
def pretend(monkeypatch, _no_slurm):
    """The SLURM of tests/cases/cluster. Returns what its sbatch was last granted."""
    Path("bin").mkdir()
    for name in ("sbatch", "sinfo", "scontrol", "sacctmgr", "srun"):
        words = [sys.executable, "-S", ROOT / "tests/cases/cluster/mock_slurm.py", name]
        Path("bin", name).write_text(f'#!/bin/sh\nexec {shlex.join(map(str, words))} "$@"\n')
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    return lambda: dict(line.split("=", 1) for line in Path("granted.txt").read_text().splitlines())


def test_sbatchs_variables_are_only_defaults(cli, tiny, pretend, monkeypatch):
    variables = {"TIMELIMIT": "30", "PARTITION": "cpu", "SIGNAL": "TERM@10", "OUTPUT": "x.log"}
    for name, value in (variables | {"ACCOUNT": "course", "GRES": "gpu:2"}).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    words = ["--mode=train", *tiny, "--submit", "--slurm-partition=gpu"]
    said = cli(*words, "--slurm-timeout=3").err
    wanted = {"time": "180", "partition": "gpu", "signal": "USR2@120", "account": "course"}
    assert pretend().items() >= (wanted | {"gres": "gpu:2", "ntasks-per-node": "2"}).items()
    assert pretend()["output"] != "x.log"
    assert all(f"SBATCH_{name}" in said for name in variables)
    cli(*words, "--cpu")
    assert (pretend()["time"], "gres" in pretend()) == ("30", False)
    assert os.environ["SBATCH_SIGNAL"] == "TERM@10"


@pytest.mark.usefixtures("pretend")
@pytest.mark.parametrize(
    ("flags", "ranks", "gpus"),
    [
        ("--slurm.gres=gpu:a100:4,gpumem:40G", 4, None),
        ("--slurm.gres=gpumem:40G,gpu:4 --num-gpus=4", 4, None),
        ("--slurm.gpus_per_node=4 --slurm.gres=gpumem:40G", 4, "4"),
        ("--slurm.gres=gpumem:40G", 1, "1"),
        ("--slurm.gres=gpu_mem:40,localgpu:3", 1, "1"),
        ("--slurm.gres=shard:3", 1, None),
        ("--slurm.gpus_per_socket=2 --slurm.sockets_per_node=2", 4, None),
        ("--slurm.ntasks=8", 8, "8"),
        ("--slurm.ntasks=8 --num-nodes=2", 4, "4"),
        ("--slurm.ntasks=4 --slurm.gpus_per_task=1", 4, None),
    ],
)
def test_each_rank_has_a_gpu_and_its_memory(options, flags, ranks, gpus):
    found = options(*flags.split())
    assert (found["ntasks-per-node"], found["mem"]) == (str(ranks), f"{8 * ranks}G")
    assert found.get("gpus-per-node") == gpus
    assert "idle" not in options.said


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--slurm.ntasks=7 --num-nodes=2", "slurm.ntasks=7"),
        ("--slurm.ntasks=8 --slurm.ntasks_per_node=2", "slurm.ntasks=8"),
        ("--slurm.ntasks=8 --slurm.gres=gpu:2", "8 ranks per node"),
        ("--slurm.gpus_per_node=4 --slurm.gres=gpu:2", "different counts"),
        ("--slurm.gpus_per_node=4 --slurm.ntasks_per_gpu=2", "must be 1"),
    ],
)
def test_counts_that_contradict_each_other_are_refused(refused, tiny, flags, cause):
    assert cause in refused("--mode=train", *tiny, "--submit", "--dry-run", *flags.split())


@pytest.mark.usefixtures("pretend")
@pytest.mark.parametrize(
    ("flags", "minutes", "warning"),
    [
        ("--slurm-qos=long --slurm-timeout=96", 5760, ""),
        ("--slurm-qos=long", 4320, ""),
        ("--slurm-account=course", 240, ""),
        ("--slurm-account=course --slurm-qos=twenty_hours", 1200, ""),
        ("--slurm-account=course --slurm-qos=twenty_hours --slurm-timeout=10", 600, ""),
        ("--slurm-partition=capped --slurm-qos=short", 720, ""),
        ("--slurm-partition=capped,gpu", 720, ""),
        ("--slurm-qos=short --slurm-timeout=5", 300, "the QOS short allows only 120 minutes"),
    ],
)
def test_the_first_limit_that_is_set_counts(options, flags, minutes, warning):
    assert options(*flags.split())["time"] == str(minutes)
    assert warning in options.said
    assert ("may never start" in options.said) == bool(warning)


@pytest.mark.usefixtures("pretend")
def test_a_time_beyond_the_partitions_is_refused_unless_a_qos_may_lift_that(refused, tiny, options):
    words = ["--slurm-timeout=96", "--slurm-qos=short"]
    assert "limit of 1440" in refused("--mode=train", *tiny, "--submit", *words)
    Path("bin/sacctmgr").unlink()
    assert options(*words)["time"] == "5760"
    assert "the partition gpu allows only 1440" in options.said


def test_fairchem_2s_job_has_memory_for_a_node_of_gpus():
    settings = yaml.safe_load((ROOT / "configs/fairchem2/base.yaml").read_text())["job"][
        "scheduler"
    ]["slurm"]
    assert settings["mem_gb"] >= 8 * GIGABYTES_PER_RANK
