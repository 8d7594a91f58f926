"""Clocks and memory gauges for CPUs and GPUs."""

import gc
import os
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "20000000000"}


def keep_memory() -> None:
    """Restart with an allocator that keeps what is freed, or page faults would count against large
    tensors.
    """
    if not KEEP_MEMORY.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, {**os.environ, **KEEP_MEMORY})


def seconds(action: Callable[[], object], device: torch.device) -> float:
    started = time.perf_counter()
    action()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter() - started


def alternate(
    actions: dict[str, Callable[[], object]], device: torch.device, budget: float
) -> dict[str, float]:
    """Median seconds of each action.

    They take turns, so that a drifting machine affects all alike.
    """
    for action in [*actions.values()] * 2:  # TorchScript optimises on its second call
        seconds(action, device)
    rounds: list[list[float]] = []
    deadline = time.monotonic() + budget
    while len(rounds) < 5 or time.monotonic() < deadline:
        rounds.append([seconds(action, device) for action in actions.values()])
    return dict(zip(actions, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def process_bytes(field: str) -> int:
    """A memory figure of this process, as Linux reports it."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024


def peak_bytes(action: Callable[[], object], device: torch.device) -> int:
    """The most memory that `action` needs beyond what is in use now.

    On a CPU, call it in a fresh process.
    """
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        idle = torch.cuda.memory_allocated(device)
        action()
        return torch.cuda.max_memory_allocated(device) - idle
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    idle = process_bytes("VmRSS")
    action()
    return process_bytes("VmHWM") - idle
