"""What a run shows and logs while it trains."""

import logging
import sys
import time
from typing import Any

from fairchem.core.common.logger import TensorboardLogger
from tqdm import tqdm

log = logging.getLogger(__name__)
LINE_SECONDS = 30


class Progress:
    """A bar on a terminal; in a log file, a line now and then. Both give the time left."""

    def __init__(self, title: str, done: int, total: int, shown: bool) -> None:
        self.title, self.first, self.total, self.shown = title, done, total, shown
        self.started = time.monotonic()
        self.next_line = self.started + LINE_SECONDS / 6
        self.bar = tqdm(desc=title, initial=done, total=total, leave=False) if shown and sys.stderr.isatty() else None

    def time_left(self, done: int) -> str:
        per_step = (time.monotonic() - self.started) / max(done - self.first, 1)
        return f"{tqdm.format_interval(per_step * (self.total - done))} left"

    def update(self, done: int, status: str = "") -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(done - self.bar.n)
        elif self.shown and time.monotonic() > self.next_line:
            self.next_line = time.monotonic() + LINE_SECONDS
            log.info(", ".join(filter(None, [f"{self.title} {done}/{self.total}", status, self.time_left(done)])))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class SparseLogger:
    """Passes training scalars to fairchem's logger only as often as they are averaged."""

    def __init__(self, logger: Any, every: int) -> None:
        self.logger, self.every = logger, every

    def log(self, values: dict[str, Any], step: int, split: str = "") -> None:
        if split != "train" or step % self.every == 0:
            self.logger.log(values, step=step, split=split)

    def close(self) -> None:
        if isinstance(self.logger, TensorboardLogger):
            self.logger.writer.close()
