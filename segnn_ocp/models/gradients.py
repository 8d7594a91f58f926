"""Forces and stress as exact gradients of an energy that depends on positions only through edge
vectors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Outputs = dict[str, Tensor]


def with_gradients(
    energy: Callable[[Tensor], Outputs], vectors: Tensor, batch: Outputs, create_graph: bool
) -> Outputs:
    """Adds `forces` `[atoms, 3]` and `stress` `[systems, 9]` to what `energy` makes of the edge
    vectors `[edges, 3]`.

    The stress has ASE's sign, dE/dstrain over the volume. It is zero where the cell has no volume.
    """
    with torch.inference_mode(False), torch.enable_grad():
        vectors = vectors if vectors.requires_grad else vectors.clone().requires_grad_()
        out = energy(vectors)
        (pulls,) = torch.autograd.grad(out["energy"].sum(), vectors, create_graph=create_graph)
    out = {**out, **from_edge_gradients(pulls, vectors, batch)}
    return out if create_graph else {name: value.detach() for name, value in out.items()}


def from_edge_gradients(pulls: Tensor, vectors: Tensor, batch: Outputs) -> Outputs:
    receivers, senders = (
        batch["nodes"].index_select(0, batch[end]) for end in ("receivers", "senders")
    )
    cells = batch["cell"]
    forces = (
        torch.zeros_like(batch["pos"])
        .index_add(0, receivers, pulls)
        .index_add(0, senders, pulls, alpha=-1)
    )
    products = vectors[:, :, None] * pulls[:, None, :]
    strained = torch.zeros_like(cells).index_add(
        0, batch["batch"].index_select(0, receivers), products
    )
    volumes = (torch.linalg.cross(cells[:, 0], cells[:, 1]) * cells[:, 2]).sum(1).abs()
    halves = (volumes > 0) / (2 * volumes.masked_fill(volumes == 0, 1.0))
    return {"forces": forces, "stress": (strained + strained.mT).flatten(1) * halves[:, None]}
