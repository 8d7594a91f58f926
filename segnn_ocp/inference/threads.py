"""As many of torch's threads as there are free cores.

The threads wait for each other after every operation. If one has to share its core with another
job, all of them wait for it, and the work takes several times as long as on one thread.
"""

import os
import time
from typing import NamedTuple

import psutil
import torch

_LOOK_EVERY = 0.5  # seconds
_NOISE = 0.25  # cores that others may use without costing us a thread
_USERS_CHOICE = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Reading(NamedTuple):
    clock: float
    cores: int  # that this process may run on
    seconds_of_others: float  # on those cores


def _read() -> _Reading:
    times = psutil.cpu_times(percpu=True)
    ours = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(times))
    # A container may show other numbers for its cores than the system's.
    if max(ours) < len(times):
        times = [times[core] for core in ours]
    busy = sum(each.user + each.nice + each.system for each in times)
    return _Reading(time.monotonic(), len(times), busy - time.process_time())


class ThreadCount:
    """It never exceeds the count that it found, and leaves alone one that the user has fixed."""

    def __init__(self) -> None:
        self._most = torch.get_num_threads()
        is_free_to_choose = self._most > 1 and not any(map(os.environ.get, _USERS_CHOICE))
        self._last = _read() if is_free_to_choose else None

    def adjust(self) -> None:
        """Call it between steps, as often as you like."""
        if self._last is None or time.monotonic() - self._last.clock < _LOOK_EVERY:
            return
        before, now = self._last, _read()
        self._last = now
        taken = (now.seconds_of_others - before.seconds_of_others) / (now.clock - before.clock)
        count = min(max(int(now.cores - taken + _NOISE), 1), self._most)
        if count != torch.get_num_threads():
            torch.set_num_threads(count)
