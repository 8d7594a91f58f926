"""How much memory a pass without training needs, and how much there is."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch

from ..nn import DensityEmbedding
from .atoms import AtomsSEGNN


class GraphSize(NamedTuple):
    nodes: int
    edges: int
    messages: int  # the edges that carry one


def bytes_needed(model: AtomsSEGNN, size: GraphSize) -> int:
    """A high estimate. Its factors count the tensors that a pass holds at once."""
    network = model.network
    keeps_all = model.forces == "gradient"
    width = network.irreps_hidden.dim
    layers = len(network.layers)
    if keeps_all:  # for the backward pass
        per_node = 12 * width * (layers + 1)
        per_message = 10 * width * (layers + 1)
    else:
        messages = [getattr(layer, "messages", None) for layer in network.layers]
        is_tiled = all(getattr(part, "stand_in", None) for part in messages)
        per_node = 16 * width
        per_message = 50 if is_tiled else 10 * width
    per_edge = 30
    if isinstance(network.embedding, DensityEmbedding):
        density = network.embedding
        per_node += 40 * density.channels * (density.lmax + 1) ** 2
        per_edge += 10 * density.axes.shape[1] + 6 * density.radial.shape[0]
    if model.far_channels:
        per_edge += 6 * model.far_channels * (layers if keeps_all else 1)
    numbers = per_node * size.nodes + per_edge * size.edges + per_message * size.messages
    return numbers * next(model.parameters()).element_size()


def bytes_free(device: torch.device) -> float:
    """Without swapping, and within a batch system's limit.

    Infinite where the system does not say.
    """
    if device.type == "cuda":
        held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + held
    free = [float("inf")]
    with suppress(OSError, IndexError):
        kilobytes = _first_match(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo"))
        free.append(1024 * int(kilobytes))
    with suppress(OSError, IndexError):
        group = Path("/sys/fs/cgroup", _first_match(r"^0::/(.*)", Path("/proc/self/cgroup")))
        free += [_free_in_group(folder) for folder in (group, *group.parents)]
    return min(free)


def _free_in_group(folder: Path) -> float:
    """Cached files do not count as used, since the system gives their memory back."""
    with suppress(OSError, ValueError, IndexError):
        used = _first_match(r"^anon (\d+)", folder / "memory.stat")
        return int((folder / "memory.max").read_text()) - int(used)
    return float("inf")


def _first_match(pattern: str, file: Path) -> str:
    return re.findall(pattern, file.read_text(), re.MULTILINE)[0]
