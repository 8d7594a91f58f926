"""Starting ranks on this machine, or joining those that torchrun or SLURM started."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from fairchem.core.common.utils import DEFAULT_ENV_VARS

from ..console import reporting
from ..errors import UserError
from ..storage.atomic import write_text
from .jobs import Job
from .loader import usable_cores
from .run import run_job
from .stopping import STOP_SIGNALS, Stopped

TIMEOUT = timedelta(minutes=60)
GRACE_SECONDS = 10


class Place(NamedTuple):
    rank: int = 0
    local_rank: int = 0
    world_size: int = 1
    address_file: Path | None = None  # where rank 0 publishes its port; None under torchrun
    host: str = "127.0.0.1"  # rank 0's, as the others reach it


@contextmanager
def process_group(place: Place, cpu: bool) -> Iterator[None]:
    for name, value in DEFAULT_ENV_VARS.items():
        os.environ.setdefault(name, value)
    on_gpu = not cpu and torch.cuda.is_available()
    if on_gpu:
        if place.local_rank >= torch.cuda.device_count():
            raise UserError(f"rank {place.rank} has no GPU: {torch.cuda.device_count()} are visible. Lower --num-gpus.")
        torch.cuda.set_device(place.local_rank)
    if place.world_size == 1:
        yield
        return
    if place.rank:
        logging.getLogger("segnn_ocp").setLevel(logging.ERROR)
    store = _rendezvous(place, place.address_file) if place.address_file else None
    backend = "nccl" if on_gpu else "gloo"
    dist.init_process_group(backend, store=store, rank=place.rank, world_size=place.world_size, timeout=TIMEOUT)
    yield
    dist.destroy_process_group()


def _rendezvous(place: Place, address_file: Path) -> dist.Store:
    """Rank 0 listens on a port that the system picks, so jobs that share a node cannot collide."""
    one_machine = place.host == "127.0.0.1"
    if one_machine and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if place.rank == 0:
        listener = socket.create_server((place.host if one_machine else "", 0))
        port = listener.getsockname()[1]
        write_text(address_file, str(port))
        return dist.TCPStore(
            place.host, port, place.world_size, True, TIMEOUT, master_listen_fd=listener.detach(), use_libuv=False
        )
    deadline = time.monotonic() + TIMEOUT.total_seconds()
    # Listing the folder, unlike asking for the file, refreshes a network file system's cache.
    while address_file.name not in os.listdir(address_file.parent):
        if time.monotonic() > deadline:
            raise UserError(f"rank 0 never wrote {address_file}; all nodes must share that folder.")
        time.sleep(0.1)
    return dist.TCPStore(place.host, int(address_file.read_text()), place.world_size, False, TIMEOUT, use_libuv=False)


def run_rank(job: Job, place: Place) -> int:
    """Run the job as one rank and return the exit status."""
    try:
        with process_group(place, job.options.cpu):
            run_job(job, place.local_rank)
    except Stopped as stop:
        return 128 + stop.signal
    return 0


def run_here(job: Job, ranks: int) -> int:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        rank, local_rank, size = (int(os.environ[name]) for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"))
        return run_rank(job, Place(rank, local_rank, size))
    return run_rank(job, Place()) if ranks == 1 else _spawn(job, ranks)


def _child(job: Job, place: Place) -> None:
    torch.set_num_threads(max(usable_cores() // place.world_size, 1))
    sys.exit(reporting(lambda: run_rank(job, place)))


def _spawn(job: Job, ranks: int) -> int:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        places = [Place(rank, rank, ranks, Path(folder, "port")) for rank in range(ranks)]
        children = [context.Process(target=_child, args=(job, place)) for place in places]
        for child in children:
            child.start()

        def forward(number: int, _frame: object) -> None:
            for child in children:
                with suppress(ProcessLookupError):
                    os.kill(child.pid or os.getpid(), number)

        previous = {number: signal.signal(number, forward) for number in STOP_SIGNALS}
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
