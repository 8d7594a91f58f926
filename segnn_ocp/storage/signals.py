"""What Ctrl-C, a batch system's SIGTERM and a closed terminal do to a command that writes."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def ending_like_ctrl_c() -> Iterator[None]:
    """So that there is time to save. A signal that the caller handles or ignores is left to it."""
    deadly = [number for number in _STOPS if signal.getsignal(number) == signal.SIG_DFL]
    with _handled_by(signal.default_int_handler, deadly):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A stop waits for the end of the block."""
    received: list[int] = []
    known = [number for number in _STOPS if signal.getsignal(number) is not None]
    try:
        with _handled_by(lambda number, _: received.append(number), known):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handled_by(handler: Any, numbers: Iterable[signal.Signals]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        numbers = []
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
