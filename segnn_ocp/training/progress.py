"""What a run shows while it works."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)
LINE_SECONDS = 30


class Progress:
    """A bar on a terminal; in a log file, a line now and then. Both give the time left."""

    def __init__(self, title: str, done: int, total: int, shown: bool) -> None:
        self.title = title
        self.first = done
        self.total = total
        self.shown = shown
        self.started = time.monotonic()
        self.next_line = self.started + LINE_SECONDS / 6
        self.bar = (
            tqdm(desc=title, initial=done, total=total, leave=False)
            if shown and sys.stderr.isatty()
            else None
        )

    def time_left(self, done: int) -> str:
        per_step = (time.monotonic() - self.started) / max(done - self.first, 1)
        return f"{tqdm.format_interval(per_step * (self.total - done))} left"

    def update(self, done: int, status: str = "") -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(done - self.bar.n)
        elif self.shown and time.monotonic() > self.next_line:
            self.next_line = time.monotonic() + LINE_SECONDS
            log.info(
                ", ".join(
                    filter(
                        None, [f"{self.title} {done}/{self.total}", status, self.time_left(done)]
                    )
                )
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
