"""What a run must remember beyond fairchem's checkpoint: the `segnn_ocp` section."""

import hashlib
import random
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from .dataset import TaskDataset

STATISTICS_SAMPLES = 5_000


@dataclass
class RunState:
    fingerprint: str = ""  # of the training labels; tells a resume from fine-tuning
    medians: dict[str, float] = field(default_factory=dict)
    elements: list[int] = field(default_factory=list)
    learned_positions: bool = False  # whether the relaxed-position head ever had a label
    history: list[dict[str, float]] = field(default_factory=list)
    loss_sum: float = 0.0  # since the last validation
    loss_count: int = 0
    steps_per_epoch: int = 0
    random_states: list[dict[str, Any]] = field(default_factory=list)  # per rank


@dataclass
class LabelStatistics:
    fingerprint: str
    medians: dict[str, float]
    normalizers: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, dataset: TaskDataset, targets: list[str]) -> "LabelStatistics":
        """From all samples, or from evenly spaced ones of a large set."""
        indices = dataset.selected()
        sample = indices[:: -(-len(indices) // STATISTICS_SAMPLES)].tolist()
        labels = {target: dataset.labels(sample, target) for target in targets}
        digest = hashlib.sha256(str(len(indices)).encode())
        for values in labels.values():
            digest.update(values.astype("<f4").tobytes())
        fitted = {target: dataset.fit_normalizer(values, target) for target, values in labels.items()}
        return cls(
            digest.hexdigest(),
            {target: float(np.median(values)) for target, values in labels.items()},
            {target: (shift, scale if scale > 1e-12 else 1.0) for target, (shift, scale) in fitted.items()},
        )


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
