"""Forces and stress, as exact gradients of an energy that depends only on the edge vectors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..structures.batch import Batch

Outputs = dict[str, Tensor]


def with_gradients(
    energy: Callable[[Tensor], Outputs], vectors: Tensor, batch: Any, create_graph: bool
) -> Outputs:
    """What `energy` makes of the edge vectors `[edges, 3]`, with `forces` and `stress` added."""
    with torch.inference_mode(False), torch.enable_grad():
        if not vectors.requires_grad:
            vectors = vectors.clone().requires_grad_()
        outputs = energy(vectors)
        (pulls,) = torch.autograd.grad(outputs["energy"].sum(), vectors, create_graph=create_graph)
    outputs = outputs | from_edge_gradients(pulls, vectors, batch)
    if create_graph:
        return outputs
    return {name: value.detach() for name, value in outputs.items()}


def from_edge_gradients(pulls: Tensor, vectors: Tensor, batch: Any) -> Outputs:
    """`forces` `[atoms, 3]` and `stress` `[systems, 9]`, from dE/d(edge vector) `[edges, 3]`.

    The stress has ASE's sign, dE/dstrain over the volume. It is zero where the cell has no volume.
    """
    batch = Batch.of(batch)
    receiving_atoms = batch.nodes.index_select(0, batch.receivers)
    sending_atoms = batch.nodes.index_select(0, batch.senders)
    forces = torch.zeros_like(batch.positions).index_add(0, receiving_atoms, pulls)
    forces = forces.index_add(0, sending_atoms, pulls, alpha=-1)

    cells = batch.cells
    edge_systems = batch.systems.index_select(0, receiving_atoms)
    edge_virials = vectors[:, :, None] * pulls[:, None, :]
    virials = torch.zeros_like(cells).index_add(0, edge_systems, edge_virials)
    volumes = (torch.linalg.cross(cells[:, 0], cells[:, 1]) * cells[:, 2]).sum(1).abs()
    half_per_volume = (volumes > 0) / (2 * volumes.masked_fill(volumes == 0, 1.0))
    stress = (virials + virials.mT).flatten(1) * half_per_volume[:, None]
    return {"forces": forces, "stress": stress}
