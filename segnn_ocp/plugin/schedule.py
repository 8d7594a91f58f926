"""Learning rates as a function of the fraction of training that is done."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

from fairchem.core.common.utils import warmup_lr_lambda
from pydantic import Field, PositiveFloat
from torch.optim import Optimizer

from .dataset import Strict

Fraction = Annotated[float, Field(ge=0, le=1)]


class Schedule(Strict):
    kind: Literal["constant", "step", "cosine"] = "constant"
    warmup: float = Field(0.0, ge=0, lt=1)
    milestones: list[Fraction] = Field(default_factory=list)
    gamma: PositiveFloat = 0.1
    final_factor: Fraction = 0.01

    def factor(self, step: int, total_steps: int) -> float:
        """The multiple of `lr_initial` for the update that follows `step` earlier ones."""
        done = step / total_steps
        if done < self.warmup:
            return min((step + 1) / (self.warmup * total_steps), 1.0)
        if self.kind == "cosine":
            angle = math.pi * min((done - self.warmup) / (1 - self.warmup), 1)
            return self.final_factor + (1 - self.final_factor) * (1 + math.cos(angle)) / 2
        return self.gamma ** sum(done >= m for m in self.milestones) if self.kind == "step" else 1.0

    def for_stock_trainer(self, rate: float, total_steps: int) -> dict[str, Any]:
        """The nearest schedule in the `optim` keys of fairchem's own trainer."""
        if self.kind == "cosine":
            shape = {"pct_start": self.warmup, "div_factor": 25, "final_div_factor": 0.04 / (self.final_factor or 1e-6)}
            return {
                "scheduler": "OneCycleLR",
                "max_lr": rate,
                "total_steps": total_steps + 1,
                "cycle_momentum": False,
                **shape,
            }
        milestones = [math.ceil(m * total_steps) for m in self.milestones if self.kind == "step"]
        return {"scheduler": "MultiStepLR", "milestones": milestones, "gamma": self.gamma}


class StepScheduler:
    """Takes the place of fairchem's scheduler, whose `step` is the last thing its loop does in a step.

    It has no state, so a resumed run needs only its step count.
    """

    scheduler_type = "Null"

    def __init__(
        self, optimizer: Optimizer, optim: dict[str, Any], total_steps: int, on_step: Callable[[], None]
    ) -> None:
        self.optimizer, self.optim, self.total_steps = optimizer, optim, total_steps
        self.schedule = Schedule(**optim.get("schedule") or {})
        self.step = on_step
        self.move_to(0)

    def move_to(self, step: int) -> None:
        if "lr_milestones" in self.optim:
            factor = warmup_lr_lambda(step, self.optim)
        else:
            factor = self.schedule.factor(step, self.total_steps)
        for group in self.optimizer.param_groups:
            group["lr"] = self.optim["lr_initial"] * factor

    def get_lr(self) -> float:
        return self.optimizer.param_groups[0]["lr"]
