"""Work on many files, shared among the cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import TypeVar

from ..console import progress
from ..errors import UserError

Task = TypeVar("Task")
Result = TypeVar("Result")
_MOST_PROCESSES = 16  # a login node has many cores, and other users


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Task], Result], tasks: Sequence[Task], title: str
) -> Iterator[Result]:
    """In the tasks' order."""
    processes = min(usable_cores(), len(tasks), _MOST_PROCESSES)
    if processes <= 1:
        yield from progress(map(work, tasks), title, "parts", len(tasks))
        return
    context = multiprocessing.get_context("spawn")
    workers_end, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(processes, context, _end_with_parent, (workers_end,))
    try:
        yield from progress(pool.map(work, tasks), title, "parts", len(tasks))
        pool.shutdown()
    except BrokenProcessPool as error:
        raise UserError(
            "a worker was killed, perhaps for its memory. Run the command again to go on."
        ) from error
    finally:
        our_end.close()
        pool.shutdown()
        workers_end.close()


def _end_with_parent(pipe: Connection) -> None:
    """The pipe closes when the parent gives up or is killed."""

    def watch() -> None:
        pipe.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    threading.Thread(target=watch, daemon=True).start()
