"""The first minutes of a run: its speed, what holds it up, and whether it will end in time."""

import logging
import os
import time
from datetime import datetime, timedelta

from ...errors import UserError
from ...launch.cluster import ask, described, minutes_of
from ...tasks.loader import BatchLoader

log = logging.getLogger(__name__)
WARM_UP_STEPS = 5
MEASURED_SECONDS = 60.0
_STARVED = 20  # per cent of the time


class Pace:
    def __init__(self) -> None:
        self.requeues = False  # whether the job saves and queues itself again at SLURM's time limit
        self._steps = 0
        self._is_reported = False
        self._started = 0.0
        self._waited_before = 0.0

    def count_step(self, loader: BatchLoader) -> None:
        self._steps += 1
        if self._steps == WARM_UP_STEPS:
            self._started = time.monotonic()
            self._waited_before = loader.seconds_waited

    def is_due(self) -> bool:
        is_measuring = self._steps > WARM_UP_STEPS and not self._is_reported
        return is_measuring and time.monotonic() - self._started > MEASURED_SECONDS

    def percent_waited(self, loader: BatchLoader) -> int:
        return round(
            100 * (loader.seconds_waited - self._waited_before) / (time.monotonic() - self._started)
        )

    def report(
        self, loader: BatchLoader, percent_waited: int, steps_left: int, is_shown: bool
    ) -> None:
        """`percent_waited` is that of the rank that waited longest."""
        self._is_reported = True
        if not is_shown:
            return
        per_step = (time.monotonic() - self._started) / (self._steps - WARM_UP_STEPS)
        left = timedelta(seconds=round(per_step * steps_left))
        log.info(
            "Pace: %.1f samples a second, and %d%% of the time is spent waiting for data. "
            "Without validation it ends in %s, at %s.",
            *(loader.sampler.global_size / per_step, percent_waited, left),  # type: ignore[attr-defined]
            f"{datetime.now() + left:%Y-%m-%d %H:%M}",
        )
        if percent_waited > _STARVED and left > timedelta(minutes=10):
            log.warning(
                "the loader is the limit, with %d worker(s) for each rank. Raise "
                "optim.num_workers and give the job a CPU for each, or make OC20 compact with "
                "`segnn-ocp download oc20 --compact`.",
                loader.num_workers,
            )
        if (
            (allowed := _time_left_in_slurm())
            and allowed < left
            and not (self.requeues and _may_be_requeued())
        ):
            log.warning(
                "the job has only %s left, and will not be requeued. Start it again with the "
                "same --timestamp-id when it ends, or use --submit, which does that.",
                allowed,
            )


def _time_left_in_slurm() -> timedelta | None:
    try:
        text = ask("squeue", "--noheader", "--format=%L", f"--jobs={os.environ['SLURM_JOB_ID']}")
        return timedelta(seconds=round(60 * minutes_of(text.split()[0])))
    except (UserError, LookupError, OverflowError):  # no job, or no limit
        return None


def _may_be_requeued() -> bool:
    return described("job", os.environ["SLURM_JOB_ID"]).get("Requeue") != "0"
