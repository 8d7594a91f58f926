"""Starting ranks on this machine, or joining those that torchrun or SLURM started."""

import itertools
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from ..console import reporting
from ..data.parallel import usable_cores
from ..errors import UserError
from ..storage.atomic import write_text
from ..training.collective import from_all_ranks
from .failures import claim_first_failure, has_lost_contact
from .host import load_host
from .jobs import Job, RunOptions
from .stopping import STOP_SIGNALS, Stopped

log = logging.getLogger(__name__)
TIMEOUT = timedelta(minutes=60)
GRACE_SECONDS = 10
_UNEXPLAINED = (
    "a rank ended with status {}; its messages are above. Each rank imports the script that "
    "started it, "
    'so call train() under `if __name__ == "__main__":`.'
)
_joined_runs = itertools.count()  # the points of a sweep
# Freeing a gloo group right after its last call can hang: it waits for its thread while it holds
# the GIL, which that thread needs to free the call's tensors. So the group outlives its run.
_last_group: list[object] = []


class Place(NamedTuple):
    rank: int = 0
    local_rank: int = 0
    world_size: int = 1
    address_file: Path | None = None  # where rank 0 publishes its port; None under torchrun
    host: str = "127.0.0.1"  # this rank's, as the others reach it
    may_see_own_gpu_only: bool = False  # as SLURM arranges with --gpus-per-task


class RankFailed(UserError):
    """A rank that we started has ended with this exit status, and has said why."""

    status = 1


def slurm_gave_gpus() -> bool:
    return (
        any(map(os.environ.get, ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")))
        or os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0"
    )


def slurm_place(address_file: Path) -> Place:
    """Of a task that srun started."""
    rank, local_rank, size, nodes = (
        int(os.environ[f"SLURM_{name}"])
        for name in ("PROCID", "LOCALID", "STEP_NUM_TASKS", "STEP_NUM_NODES")
    )
    torch.set_num_threads(int(os.environ.get("SLURM_CPUS_PER_TASK", "1")))
    host = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    return Place(rank, local_rank, size, address_file, host if nodes > 1 else "127.0.0.1", True)


def gpu_for(place: Place, options: RunOptions) -> int | None:
    if options.cpu:
        return None
    if not torch.cuda.is_available():
        if options.needs_gpu or slurm_gave_gpus():
            raise UserError(
                f"the job asked for GPUs, but torch sees none on {socket.gethostname()}. Run "
                "`segnn-ocp doctor` in such a job; slurm.setup loads modules, and --cpu trains "
                "without a GPU."
            )
        if "SLURM_JOB_ID" in os.environ and place.rank == 0:
            log.warning("torch sees no GPU on %s, so the job runs on CPUs.", socket.gethostname())
        if options.tf32:
            raise UserError("--tf32 needs a GPU.")
        return None
    visible = torch.cuda.device_count()
    if visible == 1 and place.may_see_own_gpu_only:
        return 0
    if place.local_rank >= visible:
        raise UserError(f"rank {place.rank} has no GPU: {visible} are visible. Lower --num-gpus.")
    return place.local_rank


@contextmanager
def process_group(place: Place, cpu: bool) -> Iterator[None]:
    on_gpu = not cpu and torch.cuda.is_available()
    if place.world_size == 1:
        yield
        return
    if place.rank:
        logging.getLogger("segnn_ocp").setLevel(logging.ERROR)
    store = _rendezvous(place, place.address_file) if place.address_file else None
    backend = "nccl" if on_gpu else "gloo"
    dist.init_process_group(
        backend, store=store, rank=place.rank, world_size=place.world_size, timeout=TIMEOUT
    )
    yield
    _last_group[:] = [dist.group.WORLD]
    dist.destroy_process_group()


def _rendezvous(place: Place, address_file: Path) -> dist.Store:
    """Rank 0 listens on a port that the system picks, so jobs that share a node cannot collide."""
    one_machine = place.host == "127.0.0.1"
    if one_machine and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if place.rank == 0:
        listener = socket.create_server((place.host if one_machine else "", 0))
        port = listener.getsockname()[1]
        write_text(address_file, f"{place.host} {port}")
        return dist.TCPStore(
            place.host,
            port,
            place.world_size,
            True,
            TIMEOUT,
            master_listen_fd=listener.detach(),
            use_libuv=False,
        )
    deadline = time.monotonic() + TIMEOUT.total_seconds()
    address_file.parent.mkdir(parents=True, exist_ok=True)
    # Listing the folder, unlike asking for the file, refreshes a network file system's cache.
    while address_file.name not in os.listdir(address_file.parent):
        if time.monotonic() > deadline:
            raise UserError(f"rank 0 never wrote {address_file}; all nodes must share that folder.")
        time.sleep(0.1)
    host, published = address_file.read_text().split()
    return dist.TCPStore(host, int(published), place.world_size, False, TIMEOUT, use_libuv=False)


def run_as_rank(job: Job, place: Place) -> Path:
    """Returns the results' folder."""
    # As fairchem sets it, before the first use of a GPU: batches differ in size.
    os.environ.setdefault("PYTORCH_CUDA_ALLOC_CONF", "expandable_segments:True")
    gpu = gpu_for(place, job.options)
    if gpu is not None:
        torch.cuda.set_device(gpu)
    with process_group(place, job.options.cpu):
        if any(config != job.config for config in from_all_ranks(job.config)):
            raise UserError(
                "the tasks were started as ranks of one run, but their settings differ."
            )
        return load_host().run_job(job, gpu or 0)


def exit_status(run: Callable[[], object]) -> int:
    try:
        run()
    except Stopped as stop:
        return 128 + stop.signal
    except RankFailed as failure:
        return failure.status
    return 0


def run_rank(job: Job, place: Place) -> int:
    return exit_status(lambda: run_as_rank(job, place))


def run_here(job: Job, ranks: int | None) -> int:
    return exit_status(lambda: run_on_this_machine(job, ranks))


def run_on_this_machine(job: Job, ranks: int | None) -> Path:
    """`ranks` is `--num-gpus`, if it was given. Returns the results' folder."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        rank, local_rank, size = (
            int(os.environ[name]) for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE")
        )
        place = Place(rank, local_rank, size)
        here = int(os.environ["LOCAL_WORLD_SIZE"])
    elif (
        int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1 and "SLURM_PTY_PORT" not in os.environ
    ):
        step = ".".join(
            os.environ.get(f"SLURM_{name}", "0") for name in ("JOB_ID", "RESTART_COUNT", "STEP_ID")
        )
        place = slurm_place(job.options.run_dir / "logs" / f".port.{step}.{next(_joined_runs)}")
        here = -(-place.world_size // int(os.environ["SLURM_STEP_NUM_NODES"]))
    else:
        return run_as_rank(job, Place()) if ranks is None or ranks == 1 else _spawn(job, ranks)
    if ranks not in (None, 1, here):
        raise UserError(
            f"--num-gpus is {ranks}, but {here} ranks were started on this node; leave it out."
        )
    try:
        return run_as_rank(job, place)
    finally:
        if place.address_file and place.rank == 0:
            place.address_file.unlink(missing_ok=True)


def _child(job: Job, place: Place, folder: Path) -> None:
    """Leaves the results' folder, or its error, for the parent."""
    torch.set_num_threads(max(usable_cores() // place.world_size, 1))

    def run() -> None:
        try:
            write_text(folder / "results", str(run_as_rank(job, place)))
        except Exception as error:
            is_own = not (isinstance(error, Stopped) or has_lost_contact(error))
            if is_own and (line := claim_first_failure(folder / "first", place.rank, error)):
                write_text(folder / "error", str(error) if isinstance(error, UserError) else line)
                print(line, file=sys.stderr, flush=True)
            raise

    sys.exit(reporting(lambda: exit_status(run)))


def _spawn(job: Job, ranks: int) -> Path:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        status = _run_children(job, ranks, folder)
        if status == 0:
            return Path((folder / "results").read_text(encoding="utf-8"))
        if status - 128 in STOP_SIGNALS:
            raise Stopped(status - 128)
        error = folder / "error"
        failure = RankFailed(
            error.read_text(encoding="utf-8") if error.exists() else _UNEXPLAINED.format(status)
        )
        failure.status = status
        raise failure


def _run_children(job: Job, ranks: int, folder: Path) -> int:
    context = multiprocessing.get_context("spawn")
    places = [Place(rank, rank, ranks, folder / "port") for rank in range(ranks)]
    children = [context.Process(target=_child, args=(job, place, folder)) for place in places]
    for child in children:
        child.start()

    def forward(number: int, _frame: object) -> None:
        for child in children:
            with suppress(ProcessLookupError):
                os.kill(child.pid or os.getpid(), number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, forward) for number in STOP_SIGNALS if in_main_thread}
    ended = wait([child.sentinel for child in children])
    first = next(child for child in children if child.sentinel in ended)
    first.join()
    for child in children:
        # After a failure the others may wait for the lost rank for ever.
        child.join(GRACE_SECONDS if first.exitcode else None)
        child.kill()
        child.join()
    for number, handler in previous.items():
        signal.signal(number, handler)
    status = first.exitcode or next((child.exitcode for child in children if child.exitcode), 0)
    return status if status >= 0 else 128 - status
