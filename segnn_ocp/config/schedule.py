"""Learning rates as a function of the fraction of training that is done."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from .strict import Strict

Fraction = Annotated[float, Field(ge=0, le=1)]


class Schedule(Strict):
    kind: Literal["constant", "step", "cosine", "linear", "plateau"] = "constant"
    warmup: float = Field(default=0.0, ge=0, lt=1)
    milestones: list[Fraction] = Field(default_factory=list)
    gamma: PositiveFloat = 0.1
    final_factor: Fraction = 0.01
    # For a plateau, as in torch's ReduceLROnPlateau.
    mode: Literal["min", "max"] = "min"
    patience: NonNegativeInt = 10
    threshold: NonNegativeFloat = 1e-4
    min_lr: NonNegativeFloat = 0.0

    def factor(self, step: int, total_steps: int, scores: Sequence[float] = ()) -> float:
        """The multiple of `lr_initial` for the update that follows `step` earlier ones, and these
        validations.
        """
        done = step / total_steps
        if done < self.warmup:
            return min((step + 1) / (self.warmup * total_steps), 1.0)
        if self.kind in ("cosine", "linear"):
            fallen = min((done - self.warmup) / (1 - self.warmup), 1)
            left = 1 - fallen if self.kind == "linear" else (1 + math.cos(math.pi * fallen)) / 2
            return self.final_factor + (1 - self.final_factor) * left
        if self.kind == "plateau":
            return self.gamma ** self._plateaus(scores)
        return self.gamma ** sum(done >= m for m in self.milestones) if self.kind == "step" else 1.0

    def _plateaus(self, scores: Sequence[float]) -> int:
        sign = 1 if self.mode == "min" else -1
        best = None
        waited = 0
        count = 0
        for score in scores:
            improved = best is None or sign * score < sign * best * (1 - sign * self.threshold)
            best, waited = (score, 0) if improved else (best, waited + 1)
            if waited > self.patience:
                count = count + 1
                waited = 0
        return count

    def for_stock_trainer(self, rate: float, total_steps: int) -> dict[str, Any]:
        """The nearest schedule in the `optim` keys of fairchem's own trainer."""
        if self.kind in ("cosine", "linear"):
            shape = {
                "anneal_strategy": "linear" if self.kind == "linear" else "cos",
                "pct_start": self.warmup,
                "div_factor": 25,
                "final_div_factor": 0.04 / (self.final_factor or 1e-6),
            }
            return {
                "scheduler": "OneCycleLR",
                "max_lr": rate,
                "total_steps": total_steps + 1,
                "cycle_momentum": False,
                **shape,
            }
        if self.kind == "plateau":
            settings = self.model_dump(include={"mode", "patience", "threshold", "min_lr"})
            return {"scheduler": "ReduceLROnPlateau", "factor": self.gamma, **settings}
        milestones = [math.ceil(m * total_steps) for m in self.milestones if self.kind == "step"]
        return {"scheduler": "MultiStepLR", "milestones": milestones, "gamma": self.gamma}
