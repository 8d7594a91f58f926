"""Time limits against a real SLURM with accounts, in a network namespace of its own."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.launch.clusters import (
    QUIET,
    SETTINGS,
    Node,
    require_namespaces,
    require_slurm,
    slurm,
    start_munge,
)
from tests.support import wait_for

pytestmark = [pytest.mark.slow_cluster, pytest.mark.xdist_group("accounts")]

CLUSTER = """
SlurmctldHost=head(127.0.0.1)
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePass={folder}/munge.sock
AccountingStorageEnforce=limits,qos
NodeName=head NodeAddr=127.0.0.1 CPUs=2 RealMemory=20000
PartitionName=day Nodes=ALL Default=YES MaxTime=1-0
PartitionName=capped Nodes=ALL MaxTime=2-0 QOS=half_day
PartitionName=own Nodes=ALL MaxTime=2-0
"""
DATABASE = """
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
DbdHost=head
SlurmUser=root
PidFile={folder}/slurmdbd.pid
LogFile={folder}/slurmdbd.log
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=root
"""
ALLOWED = "QOS=normal,short,twenty_hours,long,overriding,unlimited DefaultQOS=normal"
ACCOUNTS = [
    "cluster test",
    "qos short MaxWall=2:00:00",
    "qos half_day MaxWall=12:00:00",
    "qos twenty_hours MaxWall=20:00:00",
    "qos long MaxWall=2-12:00:00 Flags=PartitionTimeLimit",
    "qos unlimited Flags=PartitionTimeLimit",
    "qos overriding MaxWall=3:00:00 Flags=OverPartQOS",
    f"account lab {ALLOWED}",
    f"account course MaxWall=4:00:00 {ALLOWED}",
    "user root Account=lab,course",
    "user root Account=course Partition=own MaxWall=6:00:00",
]


def start_accounting(node, folder):
    place = [
        "--no-defaults",
        "--user=root",
        f"--datadir={folder}/mysql",
        "--innodb-log-file-size=4M",
    ]
    subprocess.run(node.words("mariadb-install-db", *place, "--skip-test-db"), check=True, **QUIET)
    server = ["mariadbd", *place, f"--socket={folder}/mysql.sock", "--skip-grant-tables"]
    subprocess.Popen(node.words(*server, "--bind-address=127.0.0.1"), **QUIET)
    wait_for(Path(folder, "mysql.sock").exists, 60)
    node.start("slurmdbd")
    wait_for(lambda: "normal" in slurm("sacctmgr", "show", "qos"), 60)
    for entry in ACCOUNTS:
        subprocess.run(["sacctmgr", "--immediate", "add", *entry.split()], check=True)


@pytest.fixture(scope="module", autouse=True)
def _cluster():
    require_slurm("slurmdbd", "mariadbd")
    require_namespaces()
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("hosts").write_text("127.0.0.1 localhost head\n")
        Path("slurm.conf").write_text((SETTINGS + CLUSTER).format(folder=folder))
        Path("slurmdbd.conf").write_text(DATABASE.format(folder=folder))
        Path("slurmdbd.conf").chmod(0o600)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        munge, node = start_munge(folder), Node("head", folder)
        try:
            # slurmdbd finds no address to listen on where there is only 127.0.0.1.
            node.run("ip", "address", "add", "10.99.0.1/32", "dev", "lo")
            Path("bin").mkdir()
            for name in ("sbatch", "sinfo", "scontrol", "sacctmgr", "squeue"):
                command = shlex.join(node.words(shutil.which(name)))
                Path("bin", name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
                Path("bin", name).chmod(0o755)
            patch.setenv("PATH", f"{folder}/bin", prepend=os.pathsep)
            start_accounting(node, folder)
            node.start("slurmctld")
            node.start("slurmd")
            wait_for(lambda: slurm("sinfo", "-h", "-p", "day", "-o", "%t") == "idle", 60)
            yield
        finally:
            node.cut_power()
            munge.kill()
            munge.wait()


@pytest.mark.parametrize(
    ("partition", "account", "qos", "minutes"),
    [
        ("day", "lab", None, 1440),
        ("day", "lab", "long", 3600),
        ("day", "course", None, 240),
        ("day", "course", "twenty_hours", 1200),
        ("day", "course", "unlimited", 240),
        ("own", "course", None, 360),
        ("capped", "lab", "short", 720),
        ("capped", "lab", "long", 720),
        ("capped", "lab", "overriding", 180),
    ],
)
def test_the_default_time_is_the_longest_with_which_a_job_starts(
    cli, tiny, partition, account, qos, minutes
):
    options = [f"partition={partition}", f"account={account}", *[f"qos={qos}"] * bool(qos)]
    words = [f"--slurm-{option}" for option in options]
    outcome = cli("--mode=train", *tiny, "--submit", "--dry-run", "--cpu", *words)
    assert re.search(r"--time=(\d+)", outcome.out)[1] == str(minutes)
    assert "may never start" not in outcome.err

    def queued(time):
        flags = [f"--{option}" for option in (*options, f"time={time}", "mem=10", "wrap=true")]
        job = slurm("sbatch", "--parsable", "--output=/dev/null", *flags)
        return lambda: slurm("scontrol", "show", "job", job)

    too_long, longest = queued(minutes + 1), queued(minutes)
    wait_for(lambda: "JobState=COMPLETED" in longest(), 30)
    wait_for(lambda: re.search(r"PENDING Reason=\w*(TimeLimit|MaxWall)", too_long()), 30)
