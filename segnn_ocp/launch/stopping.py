"""Signals that ask a run to save and stop at the end of its step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

REQUEUE_SIGNAL = signal.SIGUSR2  # submitit has SLURM send it ahead of the time limit
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, REQUEUE_SIGNAL)


class Stopped(Exception):
    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal = signal.Signals(signal_number)


class StopRequest:
    signal_number = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        previous = {
            number: signal.signal(number, self._note) for number in STOP_SIGNALS if in_main_thread
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                # Once stopping, a second signal must not cut short the requeue or the last message.
                signal.signal(
                    number,
                    signal.SIG_IGN if self.signal_number and number != signal.SIGINT else handler,
                )

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self.signal_number = self.signal_number or number
