"""Submitting jobs to SLURM through submitit, and running inside them."""

import io
import logging
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import submitit
import torch
from submitit.core.utils import FailedJobError

from ..console import reporting
from ..errors import UserError, nearest, one_line
from .jobs import Job, safe_name
from .ranks import Place, run_rank
from .stopping import REQUEUE_SIGNAL

log = logging.getLogger(__name__)
GIGABYTES_PER_RANK = 8
SIGNAL_SECONDS = 120  # ahead of the time limit: enough to end a step and save
REQUEUE_WAIT_SECONDS = 60


@dataclass(frozen=True)
class Resources:
    nodes: int
    ranks_per_node: int
    hours: float
    memory_gb: int | None
    partition: str | None
    account: str | None
    qos: str | None
    log_dir: Path


def _has_gpus(partition: str | None) -> bool:
    """True unless SLURM says that the partition has none."""
    if shutil.which("sinfo") is None:
        return True
    listing = subprocess.run(["sinfo", "--all", "--noheader", "--format=%P %G"], capture_output=True, text=True)
    rows = [line.split() for line in listing.stdout.splitlines()]
    names = {row[0].rstrip("*") for row in rows}
    wanted = partition.split(",") if partition else [row[0][:-1] for row in rows if row[0].endswith("*")]
    for name in wanted:
        if names and name not in names:
            raise UserError(f"the cluster has no partition {name!r}; {nearest(name, names)}")
    resources = [row[-1] for row in rows if row[0].rstrip("*") in wanted]
    return not resources or any("gpu" in entry for entry in resources)


def _parameters(jobs: list[Job], resources: Resources, cpu: bool) -> dict[str, Any]:
    extra = {key.replace("-", "_"): value for key, value in jobs[0].config["slurm"].items()}
    parameters = {
        "job_name": safe_name(jobs[0].options.identifier) or "segnn",
        "nodes": resources.nodes,
        "ntasks_per_node": resources.ranks_per_node,
        "gpus_per_node": None if cpu else resources.ranks_per_node,
        "cpus_per_task": max(job.config["optim"]["num_workers"] for job in jobs) + 1,
        "mem": f"{resources.memory_gb or GIGABYTES_PER_RANK * resources.ranks_per_node}G",
        "time": max(round(resources.hours * 60), 1),
        "partition": resources.partition,
        "account": resources.account,
        "qos": resources.qos,
    }
    for key, value in [*parameters.items(), *extra.items(), ("logdir", resources.log_dir)]:
        if not re.fullmatch(r"\w+", key) or not str(value).isprintable():
            raise UserError(f"the SLURM setting {key!r} = {value!r} holds a character that a batch script cannot take.")
    if "%" in str(resources.log_dir):
        raise UserError(f"SLURM gives % a meaning in log paths; choose another --logdir than {resources.log_dir}.")
    parameters.update({key: extra.pop(key) for key in parameters.keys() & extra.keys()})
    return {
        **{key: value for key, value in parameters.items() if value is not None},
        "signal_delay_s": SIGNAL_SECONDS,
        "stderr_to_stdout": True,
        "additional_parameters": {"requeue": True, **extra},
        # Since 22.05 srun no longer inherits the CPU count from sbatch.
        "srun_args": ["--kill-on-bad-exit=1", f"--cpus-per-task={parameters['cpus_per_task']}"],
    }


class _ScriptOnlyExecutor(submitit.SlurmExecutor):
    """Writes batch scripts on machines without SLURM too."""

    @classmethod
    def affinity(cls) -> int:
        return 1

    def script(self, jobs: int) -> str:
        if jobs > 1:
            self.parameters["map_count"] = jobs
        return self._make_submission_file_text(self._submitit_command_str, "")


def submit(jobs: list[Job], resources: Resources, dry_run: bool) -> str:
    """Queue the jobs, several as an array, and describe them; or only return the batch script."""
    if not dry_run and not (shutil.which("sbatch") and shutil.which("srun")):
        raise UserError("--submit needs SLURM, but sbatch is not on the PATH. Drop --submit to run on this machine.")
    cpu = jobs[0].options.cpu
    if not cpu and not _has_gpus(resources.partition):
        log.warning("the partition has no GPUs, so the job runs on CPUs.")
        cpu = True
    jobs = [replace(job, options=replace(job.options, cpu=cpu)) for job in jobs]
    parameters, folder = _parameters(jobs, resources, cpu), resources.log_dir / "%j"
    if dry_run:
        writer = _ScriptOnlyExecutor(folder)
        writer.update_parameters(**parameters)
        return writer.script(len(jobs))
    executor = submitit.SlurmExecutor(folder)
    executor.update_parameters(**parameters)
    try:
        with redirect_stderr(io.StringIO()):  # submitit echoes what its exception also says
            queued = executor.map_array(run_in_slurm, jobs)
    except FailedJobError as error:
        raise UserError(f"SLURM refused the job: {one_line(error)} (--dry-run shows what was asked for).") from error
    return "\n".join(
        f"Submitted job {entry.job_id}{f' {job.overrides}' if job.overrides else ''}: "
        f"run {job.run_id}, log {entry.paths.stdout}"
        for entry, job in zip(queued, jobs, strict=True)
    )


def run_in_slurm(job: Job) -> None:
    """Each task starts here. Unpickling this function imports the plugin.

    The run id was fixed at submission, so a requeued job finds its own checkpoint, also after a node failure.
    """
    environment = submitit.JobEnvironment()
    attempt = os.environ.get("SLURM_RESTART_COUNT", "0")
    place = Place(
        environment.global_rank,
        environment.local_rank,
        environment.num_tasks,
        environment.paths.folder / f"port.{attempt}",
        environment.hostnames[0] if environment.num_nodes > 1 else "127.0.0.1",
    )
    torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK", "1")))
    print(f"Rank {place.rank} of {place.world_size} on {socket.gethostname()}, restart {attempt}", flush=True)
    status = reporting(lambda: run_rank(job, place))
    if status == 128 + REQUEUE_SIGNAL or (status == 128 + signal.SIGTERM and _is_preempted(environment.job_id)):
        if place.rank == 0:
            print(f"Requeueing job {environment.job_id}", flush=True)
            subprocess.run(["scontrol", "requeue", environment.job_id], check=True)
        _wait_to_be_ended()
    if status:
        sys.exit(status)


def _is_preempted(job_id: str) -> bool:
    """SIGTERM comes from `scancel` too, and a cancelled job must stay cancelled."""
    description = subprocess.run(["scontrol", "show", "job", job_id], capture_output=True, text=True).stdout
    return "JobState=RUNNING" in description and re.search(r"\bPreemptTime=\d", description) is not None


def _wait_to_be_ended() -> None:
    """A rank that exits before the requeue has gone through would end the job instead."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    time.sleep(REQUEUE_WAIT_SECONDS)
