"""Training changes much that belongs to the whole process.

A caller's script or notebook gets all of it back.
"""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

from ..console import MessageHandler, is_command
from ..launch.stopping import STOP_SIGNALS, Stopped

_VARIABLES = ("PYTORCH_CUDA_ALLOC_CONF", "GLOO_SOCKET_IFNAME")


@contextmanager
def borrowed_process() -> Iterator[None]:
    """A signal that stopped the run reaches the caller's own handler once the run has saved."""
    if is_command():
        yield
        return
    try:
        with _messages(), _signal_handlers(), _random_states(), _torch_settings(), _variables():
            yield
    except Stopped as stop:
        stopped_by = stop.signal
    else:
        return
    signal.raise_signal(stopped_by)
    raise KeyboardInterrupt(f"the run was stopped by {stopped_by.name}")


@contextmanager
def _messages() -> Iterator[None]:
    """Progress is shown unless the caller has set up logging. fairchem would give the root logger a
    handler.
    """
    root = logging.getLogger()
    ours = logging.getLogger("segnn_ocp")
    handlers = root.handlers[:]
    root_level = root.level
    our_level = ours.level
    if not root.handlers:
        root.addHandler(logging.NullHandler() if ours.handlers else MessageHandler())
        ours.setLevel(our_level or logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning)
            yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(root_level)
        ours.setLevel(our_level)


@contextmanager
def _signal_handlers() -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                stack.callback(signal.signal, number, signal.getsignal(number))
        yield


@contextmanager
def _random_states() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(
            torch.random.fork_rng(
                range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
            )
        )
        yield


@contextmanager
def _torch_settings() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        for name in ("deterministic", "benchmark"):  # fairchem sets them with the seed
            stack.callback(setattr, torch.backends.cudnn, name, getattr(torch.backends.cudnn, name))
        if torch.cuda.is_initialized():
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())
        torch.set_default_dtype(torch.float32)
        with torch.inference_mode(False), torch.enable_grad():
            yield


@contextmanager
def _variables() -> Iterator[None]:
    with ExitStack() as stack:
        for name in set(_VARIABLES) - os.environ.keys():
            stack.callback(os.environ.pop, name, None)
        yield
