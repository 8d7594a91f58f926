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
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import submitit
from submitit.core.utils import FailedJobError, JobPaths

from ..console import reporting
from ..errors import UserError, one_line
from ..storage.checkpoint import LATEST
from .cluster import ask, chosen, described, partitions
from .failures import claim_first_failure, has_lost_contact
from .jobs import Job
from .ranks import Place, exit_status, run_as_rank, slurm_place
from .sbatch import Request, Resources, request_for
from .stopping import REQUEUE_SIGNAL, Stopped

log = logging.getLogger(__name__)
REQUEUE_WAIT_SECONDS = 60
MOST_RESTARTS_AFTER_LOSS = 20  # a network that never works must not queue a job for ever
_OF_A_JOB = re.compile(
    r"SLURM_(?!CONF$|CONF_SERVER$|JWT$|CLUSTERS$).*|(SLURMD|SRUN|SUBMITIT|PMIX?|TORCHELASTIC)_.*"
    r"|(CUDA|ROCR)_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL|MASTER_(ADDR|PORT)|(LOCAL_)?(RANK|WORLD_SIZE)"
)


class _Executor(submitit.SlurmExecutor):
    """Leaves out the lines that the request removes, and writes batch scripts on machines without
    SLURM too.
    """

    def __init__(self, folder: Path, request: Request) -> None:
        super().__init__(folder)
        self.request = request
        self.removed = {
            f"#SBATCH --{key.replace('_', '-')}"
            for key, value in request.options.items()
            if value is None
        }
        self.update_parameters(
            stderr_to_stdout=True,
            setup=request.setup or None,
            srun_args=request.srun_args,
            array_parallelism=request.array_parallelism,
            additional_parameters={
                "open-mode" if key == "open_mode" else key: value
                for key, value in request.options.items()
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
        with patch(
            "submitit.slurm.slurm.SlurmExecutor", lambda *_: _Executor(self.folder, self.request)
        ):
            return super()._internal_process_submissions(delayed_submissions)

    def script(self, jobs: int) -> str:
        self.parameters["map_count"] = jobs if jobs > 1 else None
        try:
            return self._make_submission_file_text(self._submitit_command_str, "")
        finally:
            del self.parameters["map_count"]


def _refusal(reason: str) -> UserError:
    return UserError(
        f"SLURM refused the job: {one_line(RuntimeError(reason))} (--dry-run shows what was asked "
        "for)."
    )


def _try_out(script: str, dry_run: bool) -> None:
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    # A site's wrapper may not know the option. And a trial fails while nodes are down, where the
    # job would wait.
    if (
        trial.returncode
        and "test-only" not in trial.stderr
        and (dry_run or "allocation failure" not in trial.stderr)
    ):
        raise _refusal(trial.stderr)


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """sbatch hands on the environment, and srun would take an enclosing job's tasks, CPUs and
    memory for its own.
    """
    with patch.dict(os.environ):
        if os.environ.keys() & {"SLURM_JOB_ID", "SLURM_JOBID"}:
            for name in [name for name in os.environ if _OF_A_JOB.fullmatch(name)]:
                del os.environ[name]
        yield


@_outside_any_job()
def submit(jobs: list[Job], resources: Resources, dry_run: bool) -> str:
    """Queue the jobs, several as an array, and describe them; or only return the batch script."""
    if not dry_run and not (shutil.which("sbatch") and shutil.which("srun")):
        raise UserError(
            "--submit needs SLURM, but sbatch is not on the PATH. Drop --submit to run on this "
            "machine."
        )
    try:
        known = partitions()
    except UserError as error:
        log.warning("%s The partition's limits are not checked.", error)
        known = []
    request = request_for(jobs, resources, known)
    for name in request.hidden_variables:  # until this function returns
        del os.environ[name]
    granted: dict[str, Any] = {
        "cpu": request.cpu,
        "needs_gpu": request.needs_gpu,
        "requeues": request.requeues,
    }
    jobs = [replace(job, options=replace(job.options, **granted)) for job in jobs]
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
    if jobs[0].options.mode == "train":
        for partition in chosen(known, request.options.get("partition")):
            if "CANCEL" in described("partition", partition.name).get("PreemptMode", ""):
                log.warning(
                    "the partition %s cancels the jobs that it pre-empts. This one then tries to "
                    "queue itself again. If it is gone, submit it again with --timestamp-id %s, "
                    "and it goes on from its last checkpoint.",
                    *(
                        partition.name,
                        jobs[0].run_id.removesuffix("_run0") if len(jobs) > 1 else jobs[0].run_id,
                    ),
                )
    return "\n".join(
        f"Submitted job {entry.job_id}{f' {job.overrides}' if job.overrides else ''}: "
        f"run {job.run_id}, log {entry.paths.stdout}"
        for entry, job in zip(queued, jobs, strict=True)
    )


def run_in_slurm(job: Job) -> None:
    """Each task starts here.

    The run id was fixed at submission, so a requeued job finds its own checkpoint, also after a
    node failure.
    """
    environment = submitit.JobEnvironment()
    attempt = os.environ.get("SLURM_RESTART_COUNT", "0")
    place = slurm_place(environment.paths.folder / f"port.{attempt}")
    print(
        f"Rank {place.rank} of {place.world_size} on {socket.gethostname()}, restart {attempt}",
        flush=True,
    )
    status = reporting(
        lambda: exit_status(lambda: _run_and_explain(job, place, environment, attempt))
    )
    if status == 128 + REQUEUE_SIGNAL or (
        status == 128 + signal.SIGTERM and _is_preempted(environment.job_id)
    ):
        is_requeued = place.rank > 0 or _requeue(environment.job_id, job)
        if is_requeued:
            _wait_to_be_ended()
    if status:
        sys.exit(status)


def _run_and_explain(
    job: Job, place: Place, environment: submitit.JobEnvironment, attempt: str
) -> None:
    """The first rank to fail says so in rank 0's log too, since that is the one which the user was
    told of.
    """
    try:
        run_as_rank(job, place)
    except Stopped:
        raise
    except Exception as error:
        record = environment.paths.folder / f"failure.{attempt}"
        paths = environment.paths
        if has_lost_contact(error):
            # If another rank has ended, srun ends this one too. If its whole node is gone, the job
            # must start again.
            print(
                f"Rank {place.rank} has lost contact with another rank: {one_line(error)}",
                flush=True,
            )
            _wait_to_be_ended()
            if (
                not record.exists()
                and int(attempt) < MOST_RESTARTS_AFTER_LOSS
                and _requeue(environment.job_id, job)
            ):
                _wait_to_be_ended()
        elif place.world_size > 1 and (line := claim_first_failure(record, place.rank, error)):
            with JobPaths(paths.folder, environment.job_id, 0).stdout.open(
                "a", encoding="utf-8"
            ) as first_log:
                print(f"{line}\nIts log is {paths.stdout}", file=first_log)
        raise


def _requeue(job_id: str, job: Job) -> bool:
    print(f"Requeueing job {job_id}", flush=True)
    try:
        ask("scontrol", "requeue", job_id)
    except UserError as error:
        checkpoint = job.options.run_dir / "checkpoints" / job.run_id / LATEST
        print(
            f"The job cannot be requeued: {error}\nGo on with: {job.resume_command(checkpoint)}",
            flush=True,
        )
        return False
    return True


def _is_preempted(job_id: str) -> bool:
    """SIGTERM comes from `scancel` too, and a cancelled job must stay cancelled."""
    job = described("job", job_id)
    return (
        job.get("JobState") in ("RUNNING", "COMPLETING", "PREEMPTED")
        and job.get("PreemptTime", "")[:1].isdigit()
    )


def _wait_to_be_ended() -> None:
    """A rank that exits before the requeue has gone through would end the job instead."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    time.sleep(REQUEUE_WAIT_SECONDS)
