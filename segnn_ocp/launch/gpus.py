"""How many GPUs a job's `sbatch` options ask for, and so how many ranks each node gets."""

import logging
import re
from typing import Any

from ..errors import UserError

log = logging.getLogger(__name__)
GPU_KEYS = ("gres", "gpus", "gpus_per_node", "gpus_per_task", "gpus_per_socket", "tres_per_task")
# An entry such as gpu, gpu:a100:4 or gres/gpu=1. A shard or mps is a part of a GPU, and a site's
# own resource, such as gpumem, is none.
_GPU = re.compile(r"(?:gres[:/])?(gpu|shard|mps)(?![\w-])", re.IGNORECASE)


def gpu_entries(resources: object) -> list[str]:
    return [entry for entry in re.split(r"[,\s]+", str(resources)) if _GPU.match(entry)]


def asked_for_gpus(given: dict[str, Any]) -> dict[str, str]:
    """The options that do."""
    return {
        key: str(given[key])
        for key in GPU_KEYS
        if given.get(key) and (key.startswith("gpus") or gpu_entries(given[key]))
    }


def spread_evenly(gpus: str, nodes: int) -> str:
    """SLURM may give one node most of a job's GPUs, but every node has as many ranks."""
    per_node = []
    for kind, _, count in (entry.rpartition(":") for entry in gpus.split(",")):
        if not count.isdecimal() or int(count) % nodes:
            raise UserError(f"slurm.gpus={gpus} cannot be shared evenly among {nodes} node(s).")
        per_node.append(f"{kind}:{int(count) // nodes}".lstrip(":"))
    return ",".join(per_node)


def ranks_per_node(given: dict[str, Any]) -> int:
    """A rank for each GPU, unless the user says otherwise."""
    key, gpus = _gpus_per_node(given)
    if count_in(given, "ntasks_per_gpu", 1) > 1:
        raise UserError("slurm.ntasks_per_gpu must be 1, since each rank needs a GPU of its own.")
    ranks = count_in(given, "ntasks_per_node", 0)
    if tasks := count_in(given, "ntasks", 0):
        nodes = count_in(given, "nodes", 1)
        if tasks % nodes or ranks not in (0, tasks // nodes):
            each = f"{ranks} ranks" if ranks else "as many ranks"
            raise UserError(f"slurm.ntasks={tasks} does not give {nodes} node(s) {each} each.")
        ranks = tasks // nodes
    ranks = ranks or gpus or 1
    if ranks > gpus > 0:
        raise UserError(
            f"{ranks} ranks per node need as many GPUs, but slurm.{key} asks for {gpus}."
        )
    if ranks < gpus:
        log.warning(
            "%d of each node's %d GPUs will be idle; --num-gpus sets the ranks.", gpus - ranks, gpus
        )
    return ranks


def _gpus_per_node(given: dict[str, Any]) -> tuple[str, int]:
    """With the option that says so. It is 0 where the count follows that of the ranks."""
    counts = {}
    for key, text in asked_for_gpus(given).items():
        entries = gpu_entries(text) if key == "gres" else text.split(",")
        count = sum(map(_count_of, entries))
        if key == "gpus":
            counts[key] = -(-count // count_in(given, "nodes", 1))
        elif key == "gpus_per_socket":
            counts[key] = count * count_in(given, "sockets_per_node", 1)
        elif key in ("gres", "gpus_per_node"):
            counts[key] = count
    if len(set(counts.values())) > 1:
        options = " and ".join(f"slurm.{key}" for key in counts)
        raise UserError(f"{options} ask for different counts of GPUs on a node; give one of them.")
    return next(iter(counts.items()), ("", 0))


def _count_of(entry: str) -> int:
    count = entry.rpartition(":")[2]
    return int(count) if count.isdecimal() and not re.match("shard|mps", entry) else 1


def count_in(given: dict[str, Any], key: str, default: int) -> int:
    """Of a range such as 2-4, the least."""
    if given.get(key) is None:
        return default
    least = str(given[key]).split("-")[0]
    if not least.isdecimal() or not int(least):
        raise UserError(f"slurm.{key} must be a positive number, not {given[key]!r}.")
    return int(least)
