"""A job's `sbatch` options: our defaults, each replaced by what the user gives of the same kind."""

import logging
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UserError
from .cluster import Partition, chosen, minutes_of
from .gpus import GPU_KEYS, asked_for_gpus, count_in, ranks_per_node, spread_evenly
from .jobs import Job, safe_name
from .limits import time_limit
from .variables import from_variables

log = logging.getLogger(__name__)
GIGABYTES_PER_RANK = 8
DEFAULT_HOURS = 72
SIGNAL_SECONDS = 120  # ahead of the time limit: enough to end a step and save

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
    hidden_variables: Sequence[str] = ()  # from sbatch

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
    cpu = jobs[0].options.cpu
    given = _with_flags(given, resources.options())
    of_variables, hidden_variables = from_variables(_decided(given, cpu))
    given |= of_variables

    partitions = chosen(known, given.get("partition"))
    asked = asked_for_gpus(given)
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
        given["gpus_per_node"] = spread_evenly(asked["gpus"], count_in(given, "nodes", 1))
    ranks = ranks_per_node(given)
    time = _time(given, partitions)
    defaults = {
        "job_name": safe_name(jobs[0].options.identifier) or "segnn",
        "nodes": 1,
        "ntasks_per_node": ranks,
        "gpus_per_node": None if cpu or asked or lists_no_gpus else ranks,
        "cpus_per_task": max(job.config["optim"]["num_workers"] for job in jobs) + 1,
        "mem": f"{GIGABYTES_PER_RANK * ranks}G",
        "time": time,
        "signal": f"USR2@{_warning_seconds(time)}",
        "requeue": True,
        "wckey": None,
    }
    # Beside `ntasks`, our `ntasks_per_node` stays: it spreads the tasks as evenly as the GPUs.
    replaced = [
        key
        for key, others in _SAME_KIND.items()
        if any(given.get(other) for other in others if other != "ntasks")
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
    needs_gpu = bool(asked or options["gpus_per_node"])
    return Request(options, setup, srun, parallelism, cpu, needs_gpu, hidden_variables)


def _with_flags(section: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """A flag replaces the `slurm` section's options of its kind."""
    replaced = [other for flag in flags for other in _SAME_KIND.get(flag, ()) if section.get(other)]
    for key in replaced:
        log.info("A flag replaces slurm.%s=%s.", key, section[key])
    given = {key: value for key, value in section.items() if key not in replaced} | flags
    if given.get("requeue") is False:
        given["no_requeue"] = True
    return {key: None if value is False else value for key, value in given.items()}


def _decided(given: dict[str, Any], cpu: bool) -> set[str]:
    """The options that are given, and the others of their kinds."""
    keys = {key for key, value in given.items() if value is not None}
    for key, others in _SAME_KIND.items():
        if keys & {key, *others}:
            keys |= {key, *others}
    if cpu or "ntasks" in keys or asked_for_gpus(given):
        keys |= set(GPU_KEYS)
    return keys


def _time(given: dict[str, Any], partitions: list[Partition]) -> Any:
    """By default one that all the partitions allow."""
    limits = [time_limit(each, given.get("qos"), given.get("account")) for each in partitions]
    if "time" not in given:
        return int(min([DEFAULT_HOURS * 60, *(limit.minutes for limit in limits)]))
    minutes = 0 if given["time"] is None else minutes_of(given["time"])
    if not limits or minutes == math.inf:
        return given["time"]
    if minutes > (certain := max(limit.certain_minutes for limit in limits)):
        raise UserError(
            f"the time of {minutes:g} minutes exceeds the limit of {certain:g} in partition "
            f"{partitions[0].name}. Ask for less: the job saves and requeues itself."
        )
    if minutes > max(limits).minutes:
        log.warning(
            "%s allows only %g minutes, so the job may never start. Ask for less: it requeues "
            "itself.",
            *(max(limits).whose, max(limits).minutes),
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


def _warning_seconds(time: object) -> int:
    return SIGNAL_SECONDS if time is None else int(min(SIGNAL_SECONDS, minutes_of(time) * 20))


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
