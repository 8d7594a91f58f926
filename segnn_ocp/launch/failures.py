"""When one of several ranks fails: which was the first, where it ran, and why."""

import os
import socket
from contextlib import suppress
from pathlib import Path

import torch.distributed as dist

from ..errors import UserError, one_line

_LOST = (
    "Connection closed by peer",
    "Connection reset by peer",
    "Broken pipe",
    "gloo/transport",
    "NCCL",
)


def has_lost_contact(error: BaseException) -> bool:
    """Such an error only follows from another rank's end."""
    return isinstance(error, dist.DistError) or (
        isinstance(error, RuntimeError) and any(w in str(error) for w in _LOST)
    )


def claim_first_failure(record: Path, rank: int, error: BaseException) -> str | None:
    """The line that describes it, unless another rank has failed before.

    `record` lies in a folder that all share.
    """
    cause = (
        " ".join(str(error).split())
        if isinstance(error, UserError)
        else f"{type(error).__name__}: {one_line(error)}"
    )
    line = (
        f"Rank {rank} on {os.environ.get('SLURMD_NODENAME') or socket.gethostname()} failed "
        f"first: {cause}"
    )
    with suppress(OSError), record.open("x", encoding="utf-8") as file:
        file.write(line)
        return line
    return None
