"""The batch script as text."""

import math
import re
from pathlib import Path

import pytest

from segnn_ocp.launch import slurm
from segnn_ocp.launch.cluster import Partition, minutes_of

pytestmark = pytest.mark.usefixtures("_no_slurm")


def test_without_slurm_nothing_runs(refused, tiny):
    assert "needs SLURM" in refused("--mode=train", *tiny, "--submit")
    assert "does not exist" in refused("--mode=train", *tiny, "--submit", "--dataset.val.src=none.lmdb")
    assert not list(Path().iterdir())


def test_the_gpu_multi_node_batch_script(cli, tiny):
    Path("sweep.yml").write_text("seed: [0, 1, 2]\n")
    flags = ["--num-nodes=2", "--num-gpus=4", "--slurm-partition=gpu", "--slurm-timeout=1.5", "--slurm.constraint=a100"]
    script = cli(
        "--mode=train", *tiny, "--optim.num_workers=3", "--submit", "--dry-run", *flags, "--sweep-yml=sweep.yml"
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
    assert "gpus" not in cli("--mode=train", *tiny, "--submit", "--dry-run", "--cpu").out.replace(str(Path.cwd()), "")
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
        *((f"{key}=null", key) for key in ("mem", "time", "signal", "requeue", "job-name", "gpus-per-node")),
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
    [("90", 90), ("90:30", 90.5), ("11:30:00", 690), ("1-2", 1560), ("1-2:30", 1590), ("1-0:0:30", 1440.5)],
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
