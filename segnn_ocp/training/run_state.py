"""What a run must remember beyond fairchem's checkpoint: the `segnn_ocp` section."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..storage.checkpoint import Checkpoint
from ..trust.domain import both_domains
from ..trust.molecules import both_molecule_domains
from .statistics import LabelStatistics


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
    # see catalysis/adsorbates/heights.py
    start_heights: dict[str, list[float]] = field(default_factory=dict)
    started_from: str | None = None  # the checkpoint, or "" for none; None if it was not recorded
    compositions: dict[str, Any] = field(default_factory=dict)  # see `LabelStatistics`; as tensors
    domain: dict[str, Any] = field(default_factory=dict)  # see trust/domain.py
    molecules: dict[str, Any] = field(default_factory=dict)  # see trust/molecules.py
    # added to the best checkpoint at the end; see trust/uncertainty.py
    calibration: dict[str, Any] | None = None
    extrapolation: dict[str, Any] | None = None  # likewise; see trust/extrapolation.py
    # of a shipped model: its data, credit and references
    card: dict[str, Any] = field(default_factory=dict)
    settings_origin: dict[str, Any] | None = None  # see config/origin.py

    @classmethod
    def of_training_data(cls, dataset: Any, statistics: LabelStatistics) -> "RunState":
        state = cls(
            fingerprint=statistics.fingerprint,
            medians=statistics.medians,
            start_heights=dataset.start_heights(),
            domain=dataset.domain(),
            molecules=dataset.molecule_domain(),
        )
        return state.with_compositions(statistics.compositions)

    def with_compositions(self, spans: Mapping[str, np.ndarray]) -> "RunState":
        tensors = {name: torch.from_numpy(span.copy()) for name, span in spans.items()}
        return replace(self, compositions=tensors)

    def knowing(self, checkpoint: Checkpoint, model_settings: Mapping[str, Any]) -> "RunState":
        """For a model with the checkpoint's weights, which has then seen that one's data too."""
        saved = RunState(**checkpoint.get("segnn_ocp", {}))
        was_one_way = checkpoint["config"]["model"].get("one_way")
        has_other_messages = was_one_way and not model_settings.get("one_way")
        leaves_its_scale = saved.card and model_settings.get("sites") and self.fingerprint
        if has_other_messages or leaves_its_scale:
            return self  # it no longer knows its old data, which must therefore be flagged
        return replace(
            self,
            elements=saved.elements,
            learned_positions=saved.learned_positions,
            start_heights=saved.start_heights | self.start_heights,
            domain=both_domains(self.domain, saved.domain),
            molecules=both_molecule_domains(self.molecules, saved.molecules),
            medians=self.medians or saved.medians,
            compositions=self.compositions or saved.compositions,
        )

    def resumed_from(self, checkpoint: Checkpoint) -> "RunState":
        """The saved state, but for what describes the data as they are now."""
        if "segnn_ocp" not in checkpoint:
            return self
        saved = RunState(**checkpoint["segnn_ocp"])
        described = {name: getattr(self, name) for name in ("start_heights", "domain", "molecules")}
        return replace(saved, data=self.data, **described)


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
