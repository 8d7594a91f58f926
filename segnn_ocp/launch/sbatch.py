"""A job's `sbatch` options: our defaults, each replaced by what the user gives of the same kind."""

import logging
import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UserError
from .cluster import Partition, accounting_limit, chosen, minutes_of
from .jobs import Job, safe_name

log = logging.getLogger(__name__)
GIGABYTES_PER_RANK = 8
DEFAULT_HOURS = 72
SIGNAL_SECONDS = 120  # ahead of the time limit: enough to end a step and save

_GPU_KEYS = ("gres", "gpus", "gpus_per_node", "gpus_per_task", "gpus_per_socket", "tres_per_task")
_SAME_KIND = {
    "mem": ("mem_per_cpu", "mem_per_gpu"),
    "cpus_per_task": ("cpus_per_gpu",),
    "ntasks_per_node": ("ntasks", "ntasks_per_gpu"),
    "requeue": ("no_requeue",),
}


@dataclass(frozen=True)
class Resources:
    """The flags. None leaves the choice to the `slurm` section, and then to the default."""

    nodes: int | None
    ranks_per_node: int | None
    hours: float | None
    memory_gb: int | None
    partition: str | None
    account: str | None
    qos: str | None
    log_dir: Path

    def options(self) -> dict[str, Any]:
        given = {
            "nodes": self.nodes,
            "ntasks_per_node": self.ranks_per_node,
            "time": self.hours and max(round(self.hours * 60), 1),
            "mem": self.memory_gb and f"{self.memory_gb}G",
            "partition": self.partition,
            "account": self.account,
            "qos": self.qos,
        }
        return {key: value for key, value in given.items() if value is not None}


class Request(NamedTuple):
    options: dict[str, Any]  # None removes a line that submitit would write
    setup: list[str]
    srun_args: list[str]
    array_parallelism: int
    cpu: bool
    needs_gpu: bool

    @property
    def requeues(self) -> bool:
        """Whether the job is warned of its time limit, and may then queue itself again."""
        return "USR2" in str(self.options.get("signal")) and not self.options.get("no_requeue")


def request_for(jobs: list[Job], resources: Resources, known: list[Partition]) -> Request:
    if any(job.config["slurm"] != jobs[0].config["slurm"] for job in jobs):
        raise UserError("a sweep is one job array, so its points cannot differ in slurm keys.")
    given = {key.replace("-", "_"): value for key, value in jobs[0].config["slurm"].items()}
    setup = _as_list(given.pop("setup", None))
    srun_args = _as_list(given.pop("srun_args", None))
    parallelism = given.pop("array_parallelism", None) or 256
    if "array" in given or not isinstance(parallelism, int):
        raise UserError(
            "job arrays come from --sweep-yml; the number slurm.array_parallelism limits them."
        )
    flags = resources.options()
    given = {
        k: v for k, v in given.items() if not any(k in _SAME_KIND.get(flag, ()) for flag in flags)
    } | flags
    if given.get("requeue") is False:
        given["no_requeue"] = True
    given = {key: None if value is False else value for key, value in given.items()}

    partitions = chosen(known, given.get("partition"))
    asked = {
        k: str(v)
        for k, v in given.items()
        if k in _GPU_KEYS and v and (k.startswith("gpus") or "gpu" in str(v))
    }
    cpu = jobs[0].options.cpu
    if cpu and asked:
        raise UserError(f"--cpu contradicts slurm.{next(iter(asked))}.")
    lists_no_gpus = bool(partitions) and not any(p.has_gpus for p in partitions)
    if lists_no_gpus and not (cpu or asked or "gpus_per_node" in given):
        log.warning(
            "SLURM lists no GPUs in the partition, so none is asked for. The job takes those "
            "that it finds on its nodes, and otherwise runs on CPUs; --cpu chooses those "
            "outright."
        )
    if "gpus" in asked and "gpus_per_node" not in given:
        given["gpus_per_node"] = _spread_evenly(asked["gpus"], _count(given, "nodes", 1))
    ranks = _ranks_per_node(given, asked)
    time = _time(given, partitions)
    defaults = {
        "job_name": safe_name(jobs[0].options.identifier) or "segnn",
        "nodes": 1,
        "ntasks_per_node": ranks,
        "gpus_per_node": None if cpu or asked or lists_no_gpus else ranks,
        "cpus_per_task": max(job.config["optim"]["num_workers"] for job in jobs) + 1,
        "mem": f"{GIGABYTES_PER_RANK * ranks}G",
        "time": time,
        "signal": f"USR2@{_warning_seconds(time, partitions)}",
        "requeue": True,
        "wckey": None,
    }
    replaced = [
        key for key, others in _SAME_KIND.items() if any(given.get(other) for other in others)
    ]
    options = defaults | dict.fromkeys(replaced) | given
    if sum(options.get(key) is not None for key in ("mem", *_SAME_KIND["mem"])) > 1:
        raise UserError("give only one of slurm.mem, slurm.mem_per_cpu and slurm.mem_per_gpu.")
    _check_text({**options, "logdir": resources.log_dir})
    # Since 22.05 srun no longer inherits the CPU count from sbatch.
    cpus = [f"--cpus-per-task={options['cpus_per_task']}"] if options["cpus_per_task"] else []
    # GPUs for each task hide the others' from it, and NCCL then cannot connect the ranks of a node.
    binds = bool(asked.keys() & {"gpus_per_task", "tres_per_task"}) or bool(
        given.get("ntasks_per_gpu")
    )
    unbound = ["--gpu-bind=none"] if binds and not given.keys() & {"gpu_bind", "tres_bind"} else []
    srun = [
        "--kill-on-bad-exit=1",
        *cpus,
        *unbound,
        *(word for entry in srun_args for word in _words(entry)),
    ]
    return Request(options, setup, srun, parallelism, cpu, bool(asked or options["gpus_per_node"]))


def _spread_evenly(gpus: str, nodes: int) -> str:
    """SLURM may give one node most of a job's GPUs, but every node has as many ranks."""
    per_node = []
    for kind, _, count in (entry.rpartition(":") for entry in gpus.split(",")):
        if not count.isdecimal() or int(count) % nodes:
            raise UserError(f"slurm.gpus={gpus} cannot be shared evenly among {nodes} node(s).")
        per_node.append(f"{kind}:{int(count) // nodes}".lstrip(":"))
    return ",".join(per_node)


def _time(given: dict[str, Any], partitions: list[Partition]) -> Any:
    names = [partition.name for partition in partitions]
    limit, whose = (
        accounting_limit(names, given.get("qos"), given.get("account")) if names else (math.inf, "")
    )
    if "time" not in given:
        return int(min(DEFAULT_HOURS * 60, limit, *(partition.minutes for partition in partitions)))
    if given["time"] is not None and minutes_of(given["time"]) > limit:
        log.warning(
            "%s allows only %g minutes, so the job may never start. Ask for less: it requeues "
            "itself.",
            whose,
            limit,
        )
    return given["time"]


def _as_list(value: Any) -> list[str]:
    return (
        []
        if value is None
        else [str(entry) for entry in (value if isinstance(value, list) else [value])]
    )


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise UserError(f"slurm.srun_args: {error} in {text!r}.") from error


def _ranks_per_node(given: dict[str, Any], asked: dict[str, str]) -> int:
    """A rank for each GPU, unless the user says otherwise."""
    gpus = 0
    for key in asked.keys() & {"gres", "gpus", "gpus_per_node"}:
        entries = [
            entry.split(":")[-1]
            for entry in asked[key].split(",")
            if key != "gres" or "gpu" in entry
        ]
        gpus = sum(int(count) if count.isdecimal() else 1 for count in entries)
        gpus = -(-gpus // _count(given, "nodes", 1)) if key == "gpus" else gpus
    ranks = _count(given, "ntasks_per_node", gpus or 1)
    if ranks > gpus > 0:
        raise UserError(
            f"{ranks} ranks per node need as many GPUs, but slurm.{next(iter(asked))} asks for "
            f"{gpus}."
        )
    if ranks < gpus:
        log.warning(
            "%d of each node's %d GPUs will be idle; --num-gpus sets the ranks.", gpus - ranks, gpus
        )
    return ranks


def _count(given: dict[str, Any], key: str, default: int) -> int:
    least = str(given.get(key) or default).split("-")[0]
    if not least.isdecimal() or not int(least):
        raise UserError(f"slurm.{key} must be a positive number, not {given[key]!r}.")
    return int(least)


def _warning_seconds(time: object, partitions: list[Partition]) -> int:
    """A job beyond its partition's limit would be accepted, and wait for ever."""
    if time is None:
        return SIGNAL_SECONDS
    minutes = minutes_of(time)
    limit = max((p.minutes for p in partitions), default=math.inf)
    if limit < minutes < math.inf:
        raise UserError(
            f"the time of {minutes:g} minutes exceeds the limit of {limit:g} in partition "
            f"{partitions[0].name}. Ask for less: the job saves and requeues itself."
        )
    return int(min(SIGNAL_SECONDS, minutes * 20))


def _check_text(options: dict[str, Any]) -> None:
    for key, value in options.items():
        if not re.fullmatch(r"\w+", key) or not str(value).isprintable() or isinstance(value, list):
            raise UserError(
                f"the SLURM setting {key!r} = {value!r} holds a character that a batch script "
                "cannot take."
            )
    if "%" in str(options["logdir"]):
        raise UserError(
            "SLURM gives % a meaning in log paths; choose another --logdir than "
            f"{options['logdir']}."
        )
