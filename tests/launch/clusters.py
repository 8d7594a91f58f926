"""What the tests' SLURM clusters share."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import wait_for

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
SETTINGS = """
ClusterName=test
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool.%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.%n.log
"""


def require_slurm(*further):
    programs = ("slurmctld", "slurmd", "sbatch", "munged", *further)
    if os.geteuid() != 0 or not all(map(shutil.which, programs)):
        reason = f"needs root and the programs {', '.join(programs)}"
        (pytest.fail if os.environ.get("SEGNN_OCP_REQUIRE_SLURM") else pytest.skip)(reason)


def start_munge(folder):
    key = Path(folder, "munge.key")
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
    daemon = subprocess.Popen(
        ["munged", "-F", "--force", f"--socket={folder}/munge.sock", *files], **QUIET
    )
    wait_for(Path(folder, "munge.sock").exists, 20)
    return daemon


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def start_again(job):
    """SLURM holds a requeued job for two minutes. This cuts that short, but not to nothing.

    A node refuses a job that starts in the same second in which its last attempt was ended.
    """
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+2")


def logs():
    return "\n".join(path.read_text() for path in Path("logs").glob("*/*.out"))


UNSHARE = [
    "unshare",
    "--net",
    "--uts",
    "--mount",
    "--pid",
    "--fork",
    "--mount-proc",
    "--kill-child",
]


def require_namespaces():
    trial = [*UNSHARE, "ip", "link", "add", "name", "left", "type", "veth", "peer", "name", "right"]
    has_programs = all(map(shutil.which, ("ip", "unshare", "nsenter")))
    if not has_programs or subprocess.run(trial, **QUIET).returncode:
        pytest.skip("needs iproute2, and leave to make namespaces")


class Node:
    """Killing its first process kills all that runs on it, as a power cut would."""

    def __init__(self, name, folder):
        ready = Path(folder, f"{name}.ready")
        ready.unlink(missing_ok=True)
        script = (
            f"hostname {name} && mount --bind {folder}/hosts /etc/hosts && ip link set lo up && "
            f"touch {ready}"
        )
        self.name, self.holder = (
            name,
            subprocess.Popen([*UNSHARE, "sh", "-c", f"{script} && sleep 1000; :"], **QUIET),
        )
        wait_for(ready.exists, 20)
        self.pid = (
            Path(f"/proc/{self.holder.pid}/task/{self.holder.pid}/children").read_text().split()[0]
        )

    def words(self, *command):
        return [
            "nsenter",
            f"--target={self.pid}",
            "--net",
            "--uts",
            "--mount",
            "--pid",
            f"--wd={Path.cwd()}",
            *command,
        ]

    def run(self, *command):
        return slurm(*self.words(*command))

    def start(self, daemon):
        subprocess.Popen(self.words(daemon, "-D"), **QUIET)

    def cut_power(self):
        self.holder.kill()
        self.holder.wait()
