"""Where a run's checkpoints lie, and what the training has met that they must remember."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ...storage.checkpoint import BEST, LATEST
from ...structures.structure import MAX_ATOMIC_NUMBER
from ...training.collective import from_all_ranks
from ...training.run_state import RunState

__all__ = ["BEST", "LATEST", "CheckpointFolder", "SeenInTraining"]


class CheckpointFolder:
    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)

    def path(self, name: str) -> Path:
        return self.folder / name

    def divergence_advice(self) -> str:
        advice = "Check the data, lower optim.lr_initial or set optim.clip_grad_norm."
        if self.path(LATEST).exists():
            advice += f" The last good checkpoint is {self.path(LATEST)}."
        return advice


class SeenInTraining:
    """It stays on the device, so that no step waits for it."""

    def __init__(self, device: torch.device) -> None:
        self.elements = torch.zeros(MAX_ATOMIC_NUMBER + 1, dtype=torch.bool, device=device)
        self.relaxed_positions = torch.zeros((), dtype=torch.bool, device=device)

    def note_elements(self, batch: Any) -> None:
        if "atomic_numbers" in batch:
            self.elements.index_fill_(0, batch.atomic_numbers.long(), True)

    def added_to(self, state: RunState) -> RunState:
        """With what any rank has seen. Every rank must call this."""
        elements = set(state.elements)
        for of_rank in from_all_ranks(self.elements.nonzero().view(-1).tolist()):
            elements.update(of_rank)
        had_positions = any(from_all_ranks(bool(self.relaxed_positions)))
        return replace(
            state,
            elements=sorted(elements),
            learned_positions=state.learned_positions or had_positions,
        )
