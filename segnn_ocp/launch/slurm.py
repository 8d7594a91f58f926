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
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import submitit
from submitit.core.utils import FailedJobError

from ..console import reporting
from ..errors import UserError, one_line
from ..moved import found_elsewhere
from .cluster import partitions
from .jobs import Job
from .ranks import run_rank, slurm_place
from .sbatch import Request, Resources, request_for
from .stopping import REQUEUE_SIGNAL

log = logging.getLogger(__name__)
REQUEUE_WAIT_SECONDS = 60


class _Executor(submitit.SlurmExecutor):
    """Leaves out the lines that the request removes, and writes batch scripts on machines without SLURM too."""

    def __init__(self, folder: Path, request: Request) -> None:
        super().__init__(folder)
        self.request = request
        self.removed = {f"#SBATCH --{key.replace('_', '-')}" for key, value in request.options.items() if value is None}
        self.update_parameters(
            stderr_to_stdout=True,
            setup=request.setup or None,
            srun_args=request.srun_args,
            array_parallelism=request.array_parallelism,
            additional_parameters={
                "open-mode" if key == "open_mode" else key: value for key, value in request.options.items()
            },
        )

    @classmethod
    def affinity(cls) -> int:
        return 1

    def _make_submission_file_text(self, command: str, uid: str) -> str:
        lines = super()._make_submission_file_text(command, uid).split("\n")
        return "\n".join(line for line in lines if line.split("=")[0] not in self.removed)

    def _internal_process_submissions(self, delayed_submissions: list) -> list:
        """For an array submitit makes a second executor, of its own class."""
        with patch("submitit.slurm.slurm.SlurmExecutor", lambda *_: _Executor(self.folder, self.request)):
            return super()._internal_process_submissions(delayed_submissions)

    def script(self, jobs: int) -> str:
        self.parameters["map_count"] = jobs if jobs > 1 else None
        try:
            return self._make_submission_file_text(self._submitit_command_str, "")
        finally:
            del self.parameters["map_count"]


def _refusal(reason: str) -> UserError:
    return UserError(f"SLURM refused the job: {one_line(RuntimeError(reason))} (--dry-run shows what was asked for).")


def _try_out(script: str, dry_run: bool) -> None:
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    # A site's wrapper may not know the option. And a trial fails while nodes are down, where the job would wait.
    if trial.returncode and "test-only" not in trial.stderr and (dry_run or "allocation failure" not in trial.stderr):
        raise _refusal(trial.stderr)


def submit(jobs: list[Job], resources: Resources, dry_run: bool) -> str:
    """Queue the jobs, several as an array, and describe them; or only return the batch script."""
    if not dry_run and not (shutil.which("sbatch") and shutil.which("srun")):
        raise UserError("--submit needs SLURM, but sbatch is not on the PATH. Drop --submit to run on this machine.")
    try:
        known = partitions()
    except UserError as error:
        log.warning("%s The partition's limits are not checked.", error)
        known = []
    request = request_for(jobs, resources, known)
    jobs = [replace(job, options=replace(job.options, cpu=request.cpu, needs_gpu=request.needs_gpu)) for job in jobs]
    folder = resources.log_dir / "%j"
    executor = _Executor(folder, request)
    script = executor.script(len(jobs))
    if known and shutil.which("sbatch"):
        try:
            _try_out(script, dry_run)
        except UserError:
            if dry_run:
                print(script)
            raise
    if dry_run:
        return script
    try:
        with redirect_stderr(io.StringIO()):  # submitit echoes what its exception also says
            if len(jobs) == 1:
                queued = [executor.submit(run_in_slurm, jobs[0])]
            else:
                queued = executor.map_array(run_in_slurm, jobs)
    except FailedJobError as error:
        raise _refusal(str(error)) from error
    return "\n".join(
        f"Submitted job {entry.job_id}{f' {job.overrides}' if job.overrides else ''}: "
        f"run {job.run_id}, log {entry.paths.stdout}"
        for entry, job in zip(queued, jobs, strict=True)
    )


def run_in_slurm(job: Job) -> None:
    """Each task starts here.

    The run id was fixed at submission, so a requeued job finds its own checkpoint, also after a node failure.
    """
    environment = submitit.JobEnvironment()
    attempt = os.environ.get("SLURM_RESTART_COUNT", "0")
    place = slurm_place(environment.paths.folder / f"port.{attempt}")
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


__getattr__ = found_elsewhere(__name__, GIGABYTES_PER_RANK="launch.sbatch", SIGNAL_SECONDS="launch.sbatch")
