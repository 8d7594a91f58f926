"""What `train` returns."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..storage.text import read_text


@dataclass(frozen=True)
class Run:
    """A run that has finished, or that waits in SLURM's queue.

    Attributes:
        id: its name, by which it can be resumed.
        checkpoint: the path of its best checkpoint; outside training, of the one that it was given.
        results: the folder with its scores, history and predictions.
        overrides: its point of a sweep, and its fold.
        submission: the job's number and log file; for a dry run, the batch script.
    """

    id: str
    checkpoint: Path
    results: Path
    overrides: dict[str, Any] = field(default_factory=dict)
    submission: str = ""

    @property
    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds, such as `{"val": {"energy_mae": 0.07}, "test": {}}`, in
        physical units.
        """
        for name in ("metrics.json", "relaxation_metrics.json"):
            if (self.results / name).exists():
                return json.loads(read_text(self.results / name))
        raise UserError(
            f"{self.results} has no metrics: the run has not finished, or debug kept it from "
            "writing."
        )
