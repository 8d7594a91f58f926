"""What SLURM says of its partitions, and its formats for time."""

import math
import re
import shutil
import subprocess
from typing import NamedTuple

from ..errors import UserError, nearest, one_line
from .gpus import gpu_entries

_ANSWER_SECONDS = 60


class Partition(NamedTuple):
    name: str
    is_default: bool
    minutes: float  # its time limit
    resources: tuple[str, ...]  # of each kind of node, such as gpu:h100:4

    @property
    def has_gpus(self) -> bool:
        return any(map(gpu_entries, self.resources))


def minutes_of(time: object) -> float:
    """Any of sbatch's M, M:S, H:M:S, D-H, D-H:M and D-H:M:S. Zero asks for no limit."""
    text = str(time).strip().lower()
    if text in ("infinite", "unlimited", "-1"):
        return math.inf
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise UserError(f"slurm.time: {time!r} is not of the form minutes, H:M:S or D-H:M:S.")
    parts = [int(part) for part in match[2].split(":")]
    units = (60, 1, 1 / 60) if match[1] or len(parts) == 3 else (1, 1 / 60)
    return (
        1440 * int(match[1] or 0)
        + sum(part * unit for part, unit in zip(parts, units, strict=False))
        or math.inf
    )


def ask(*command: str) -> str:
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS)
    except subprocess.TimeoutExpired as error:
        raise UserError(f"{command[0]} gave no answer within {_ANSWER_SECONDS} seconds.") from error
    except OSError as error:
        raise UserError(f"{command[0]} cannot be run: {error.strerror}.") from error
    if answer.returncode:
        raise UserError(f"{command[0]} failed: {one_line(RuntimeError(answer.stderr))}")
    return answer.stdout


def described(kind: str, name: str) -> dict[str, str]:
    """What `scontrol` says of a job or a partition; nothing if it does not answer."""
    try:
        return dict(re.findall(r"(\w+)=(\S*)", ask("scontrol", "--oneliner", "show", kind, name)))
    except UserError:
        return {}


def partitions() -> list[Partition]:
    """Empty where there is no SLURM. Raises if there is one that does not answer."""
    if shutil.which("sinfo") is None:
        return []
    listing = ask("sinfo", "--all", "--noheader", "--format=%P %l %G")
    by_name: dict[str, Partition] = {}
    for marked, limit, resources in (
        row for line in listing.splitlines() if len(row := line.split()) == 3
    ):
        name = marked.rstrip("*")
        known = by_name[name].resources if name in by_name else ()
        minutes = math.inf if limit == "n/a" else minutes_of(limit)
        by_name[name] = Partition(
            name, name != marked, minutes, known if resources == "(null)" else (*known, resources)
        )
    return list(by_name.values())


def chosen(known: list[Partition], names: object) -> list[Partition]:
    """The partitions that a job with this `--partition` may run in."""
    if not names or not known:
        return [partition for partition in known if partition.is_default]
    by_name = {partition.name: partition for partition in known}
    for name in str(names).split(","):
        if name not in by_name:
            raise UserError(f"the cluster has no partition {name!r}; {nearest(name, by_name)}")
    return [by_name[name] for name in str(names).split(",")]
