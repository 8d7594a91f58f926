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
    """An estimate. Its factors count the tensors that a pass holds at once, and err on the high
    side.
    """
    network = model.network
    keeps_all = model.forces == "gradient"
    width = network.irreps_hidden.dim
    layers = len(network.layers)
    if keeps_all:  # for the backward pass
        per_node = 12 * width * (layers + 1)
        per_message = 10 * width * (layers + 1)
    else:
        is_tiled = all(
            getattr(getattr(layer, "messages", None), "stand_in", None) for layer in network.layers
        )
        per_node = 16 * width
        per_message = 50 if is_tiled else 10 * width
    per_edge = 30
    if isinstance(network.embedding, DensityEmbedding):
        density = network.embedding
        per_node += 40 * density.channels * (density.lmax + 1) ** 2
        per_edge += 10 * density.axes.shape[1] + 6 * density.radial.shape[0]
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
        free.append(
            1024 * int(re.findall(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo").read_text())[0])
        )
    with suppress(OSError, IndexError):
        group = Path(
            "/sys/fs/cgroup",
            re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0],
        )
        free += [_free_in_group(folder) for folder in (group, *group.parents)]
    return min(free)


def _free_in_group(folder: Path) -> float:
    """Cached files do not count as used, since the system gives their memory back."""
    with suppress(OSError, ValueError, IndexError):
        used = re.findall(r"^anon (\d+)", (folder / "memory.stat").read_text(), re.MULTILINE)[0]
        return int((folder / "memory.max").read_text()) - int(used)
    return float("inf")
