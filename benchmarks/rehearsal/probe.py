"""Given to a run with --import: notes when its first step ends and its memory, and stops it as
SLURM would.
"""

import json
import os
import signal
import time
from pathlib import Path

from benchmarks.measure import process_bytes
from segnn_ocp.plugin.trainer import SEGNNTrainer

_usual = SEGNNTrainer.after_step
_steps: list[float] = []


def _after_step(trainer: SEGNNTrainer) -> None:
    _steps.append(time.time())
    if len(_steps) == int(os.environ["REHEARSAL_STEPS"]):
        figures = {
            "first": _steps[0],
            "last": _steps[-1],
            "step": trainer.step,
            "bytes": process_bytes("VmHWM"),
        }
        Path("probe.json").write_text(json.dumps(figures))
        os.kill(os.getpid(), signal.SIGTERM)
    _usual(trainer)


SEGNNTrainer.after_step = _after_step  # type: ignore[assignment]
