"""Which frames belong to one run."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...structures.neighbors import wrap_offsets
from ...structures.structure import Structure
from ..files import RELAXATION_FORMATS
from ..formats.content import format_of
from ..labels import group_value

_TRAJECTORY_KEYS = ("trajectory", "traj", "trajectory_id", "traj_id", "sid")
_NEXT_FRAME = 0.2  # Å, the root mean square move below which a frame continues the one before


def trajectories(frames: Iterable[Structure], key: str | None = None) -> list[int]:
    """A number for each frame's trajectory: by a key, by its file if that is one run, or as the
    atoms move on.
    """
    numbers: dict[Any, int] = {}
    trajectory_of: list[int] = []
    before = None
    for frame in frames:
        named = key or next((name for name in _TRAJECTORY_KEYS if name in frame.info), None)
        name = str(group_value(frame, named)) if named else None
        # An id that is new in each frame names no trajectory.
        continues = (
            before is not None and named in (None, "sid") and not key and _continues(before, frame)
        )
        number = numbers.get(name, trajectory_of[-1] if continues else len(trajectory_of))
        if name is not None:
            numbers[name] = number
        trajectory_of.append(number)
        before = frame
    return trajectory_of


def _continues(before: Structure, frame: Structure) -> bool:
    if before.source != frame.source or not np.array_equal(before.numbers, frame.numbers):
        return False
    moves = wrap_offsets(frame, frame.positions - before.positions)
    is_one_run = format_of(Path(frame.source)) in ("traj", *RELAXATION_FORMATS)
    return is_one_run or bool((moves**2).sum(1).mean() < _NEXT_FRAME**2)
