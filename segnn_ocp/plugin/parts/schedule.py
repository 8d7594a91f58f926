"""The learning rate of each step."""

from collections.abc import Sequence
from typing import Any

from fairchem.core.common.utils import warmup_lr_lambda
from torch.optim import Optimizer

from ...config.schedule import Fraction, Schedule

__all__ = ["Fraction", "Schedule", "StepScheduler"]


class StepScheduler:
    """Takes the place of fairchem's scheduler.

    It has no state, so a resumed run needs only its step and history.
    """

    scheduler_type = "Null"

    def __init__(self, optimizer: Optimizer, optim: dict[str, Any], total_steps: int) -> None:
        self.optimizer = optimizer
        self.optim = optim
        self.total_steps = total_steps
        self.schedule = Schedule(**optim.get("schedule") or {})
        self.move_to(0)

    def move_to(self, step: int, scores: Sequence[float] = ()) -> None:
        if "lr_milestones" in self.optim:
            factor = warmup_lr_lambda(step, self.optim)
        else:
            factor = self.schedule.factor(step, self.total_steps, scores)
        for group in self.optimizer.param_groups:
            group["lr"] = max(self.optim["lr_initial"] * factor, self.schedule.min_lr)

    def step(self) -> None:
        """fairchem's loop calls this; the trainer has set the rate by then."""

    def get_lr(self) -> float:
        return self.optimizer.param_groups[0]["lr"]
