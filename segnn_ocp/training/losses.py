"""fairchem's losses, reduced over all ranks without waiting for the device."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from ..models.atoms import DISPLACEMENT_SCALE
from .collective import reduced, world_size


def counted_rows(
    batch: Data, name: str, output: dict[str, Any], like: Tensor, free_atoms_key: str
) -> Tensor:
    """`[rows]` of 1 or 0. A rank that only pads the step joins the collective calls and adds
    nothing.
    """
    rows = like.new_full(like.shape[:1], 0 if batch.get("padding") else 1)
    rows = rows * batch[f"{name}_known"] if f"{name}_known" in batch else rows
    return (
        rows * (batch.fixed == 0)
        if output["level"] == "atom" and output.get(free_atoms_key)
        else rows
    )


def _global_mean(total: Tensor, count: Tensor) -> Tensor:
    """Gradients are averaged over the ranks, which this undoes."""
    return total * world_size() / reduced(count).clamp(min=1)


def loss_term(
    term: dict[str, Any],
    predicted: Tensor,
    target: Tensor,
    rows: Tensor,
    natoms: Tensor,
    weights: Tensor | None = None,
) -> Tensor:
    errors = term["fn"].loss_fn(predicted, target, natoms).reshape(len(rows), -1)
    total = (
        term["coefficient"] * (errors.sum(1) * (rows if weights is None else rows * weights)).sum()
    )
    return (
        _global_mean(total, rows.sum() * errors.shape[1])
        if term["fn"].reduction == "mean"
        else total
    )


def relaxed_position_loss(predicted: Tensor, batch: Data) -> tuple[Tensor, Tensor]:
    """The loss, and whether any atom had a label."""
    known = batch.displacement_known * (not batch.padding)
    errors = ((predicted - batch.displacement).abs().mean(1) * known).sum() / DISPLACEMENT_SCALE
    return _global_mean(errors, known.sum().to(errors.dtype)), known.any()


def running_errors(names: list[str], predicted: Tensor, target: Tensor) -> dict[str, Tensor]:
    """Training's metrics as `[rows]`, where fairchem's would each wait for their value."""
    difference = predicted - target
    formulas = {
        "mae": lambda: difference.abs().mean(1),
        "mse": lambda: difference.square().mean(1),
        "energy_within_threshold": lambda: difference.abs().amax(1) < 0.02,
        "cosine_similarity": lambda: torch.cosine_similarity(predicted, target),
        "magnitude_error": lambda: (predicted.norm(dim=1) - target.norm(dim=1)).abs(),
    }
    return {name: formulas[name]() for name in names if name in formulas}
