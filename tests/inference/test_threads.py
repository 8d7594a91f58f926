import os
from itertools import accumulate

import pytest
import torch

from segnn_ocp.inference import threads
from tests.support import finish


@pytest.fixture
def counts(monkeypatch):
    """The counts of threads that follow from how many of 8 cores others use, second by second."""
    chosen = [6]
    monkeypatch.setattr(torch, "get_num_threads", lambda: chosen[-1])
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    for name in threads._USERS_CHOICE:
        monkeypatch.delenv(name, raising=False)

    def under(*loads):
        totals = enumerate(accumulate(loads, initial=0), start=-100)
        readings = (threads._Reading(clock, 8, total) for clock, total in totals)
        monkeypatch.setattr(threads, "_read", lambda: next(readings))
        count = threads.ThreadCount()
        return [count.adjust() or chosen[-1] for _ in loads]

    return under


def test_the_threads_follow_the_free_cores_up_to_torchs_own_count(counts):
    assert counts(0, 2.1, 3, 4.6, 8, 0.1) == [6, 6, 5, 3, 1, 6]


def test_a_count_that_the_user_has_fixed_stays(counts, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    assert counts(8, 8) == [6, 6]


def test_another_process_counts_as_load(start):
    before = threads._read()
    finish(start(program=["-c", "import time\nwhile time.process_time() < 0.5: pass"]))
    assert threads._read().seconds_of_others - before.seconds_of_others > 0.3


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="it counts threads as Linux does")
def test_a_command_starts_no_threads_for_numpy(start, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    code = (
        "import os, segnn_ocp.cli; segnn_ocp.cli.main(['report', 'nowhere']); import numpy;"
        "print('threads', len(os.listdir('/proc/self/task')))"
    )
    assert "threads 1\n" in finish(start(program=["-c", code]))
