"""What a run must remember beyond fairchem's checkpoint: the `segnn_ocp` section."""

import random
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch


@dataclass
class RunState:
    fingerprint: str = ""  # of the training labels
    medians: dict[str, float] = field(default_factory=dict)
    elements: list[int] = field(default_factory=list)
    learned_positions: bool = False  # whether the relaxed-position head ever had a label
    history: list[dict[str, float]] = field(default_factory=list)
    loss_sum: float = 0.0  # since the last validation
    loss_count: int = 0
    steps_per_epoch: int = 0
    random_states: list[dict[str, Any]] = field(default_factory=list)  # per rank
    # each split's fingerprint; tells a resume from fine-tuning
    data: dict[str, str] = field(default_factory=dict)
    start_heights: dict[str, list[float]] = field(default_factory=dict)  # see catalysis/heights.py
    started_from: str | None = None  # the checkpoint, or "" for none; None if it was not recorded
    compositions: dict[str, Any] = field(default_factory=dict)  # see `LabelStatistics`; as tensors
    domain: dict[str, Any] = field(default_factory=dict)  # see inference/flags.py
    # added to the best checkpoint at the end; see inference/uncertainty.py
    calibration: dict[str, Any] | None = None
    # of a shipped model: its data, credit and references
    card: dict[str, Any] = field(default_factory=dict)
    settings_origin: dict[str, Any] | None = None  # see config/origin.py


def random_state(device: torch.device) -> dict[str, Any]:
    numpy_state: Any = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": (numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:]),
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
    }


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
    if device.type == "cuda" and state["cuda"] is not None:
        torch.cuda.set_rng_state(state["cuda"], device)
