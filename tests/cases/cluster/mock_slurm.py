#!/usr/bin/env python3
"""A pretend SLURM. It answers from the tables below, queues nothing and runs nothing."""

import os
import re
import sys
from pathlib import Path

PARTITIONS = {  # time limit, generic resources, the partition's QOS; the first is the default
    "gpu": ("1-00:00:00", "gpu:a100:4,gpumem:40G", "N/A"),
    "capped": ("2-00:00:00", "gpu:a100:4", "half_day"),
    "cpu": ("1-00:00:00", "(null)", "N/A"),
}
QOS = [
    {"name": "normal"},
    {"name": "short", "maxwall": "02:00:00"},
    {"name": "half_day", "maxwall": "12:00:00"},
    {"name": "twenty_hours", "maxwall": "20:00:00"},
    {"name": "long", "maxwall": "7-00:00:00", "flags": "PartitionTimeLimit"},
]
ALLOWED = {"defaultqos": "normal", "qos": "long,normal,short,twenty_hours"}
ASSOCIATIONS = [
    {"account": "lab", **ALLOWED},
    {"account": "course", "maxwall": "04:00:00", **ALLOWED},
]
VARIABLES = {
    "SBATCH_TIMELIMIT": "time",
    "SBATCH_PARTITION": "partition",
    "SBATCH_ACCOUNT": "account",
    "SBATCH_QOS": "qos",
    "SBATCH_SIGNAL": "signal",
    "SBATCH_GRES": "gres",
    "SBATCH_GPUS_PER_NODE": "gpus-per-node",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_OUTPUT": "output",
}


def sinfo(words):
    for number, (name, (limit, resources, _)) in enumerate(PARTITIONS.items()):
        print(name + "*" * (number == 0), limit, resources)


def scontrol(words):
    if "partition" not in words or words[-1] not in PARTITIONS:
        sys.exit("scontrol: this mock knows only its partitions")
    limit, _, qos = PARTITIONS[words[-1]]
    print(f"PartitionName={words[-1]} QoS={qos} MaxTime={limit} PreemptMode=OFF State=UP")


def sacctmgr(words):
    kind = words[words.index("show") + 1]
    columns = next(word for word in words if word.startswith("format="))[7:].lower().split(",")
    for row in {"qos": QOS, "user": [{"defaultaccount": "lab"}]}.get(kind, ASSOCIATIONS):
        print("|".join(row.get(column, "") for column in columns))


def sbatch(words):
    """Flags beat the environment, and that beats the script. The outcome goes to granted.txt."""
    files = [word for word in words if not word.startswith("-")]
    script = Path(files[0]).read_text() if files else sys.stdin.read()
    options = dict(re.findall(r"^#SBATCH --([\w-]+)=?(.*)$", script, re.MULTILINE))
    options.update(
        {option: os.environ[name] for name, option in VARIABLES.items() if name in os.environ}
    )
    options.update(word[2:].partition("=")[::2] for word in words if word.startswith("--"))
    if "test-only" not in options:
        with open("granted.txt", "w") as file:
            file.writelines(f"{key}={value}\n" for key, value in sorted(options.items()))
        print("Submitted batch job 1001")


def srun(words):
    sys.exit("srun: this mock runs nothing")


if __name__ == "__main__":
    {f.__name__: f for f in (sinfo, scontrol, sacctmgr, sbatch, srun)}[sys.argv[1]](sys.argv[2:])
