"""A pass over a whole split."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from ...errors import UserError, some
from ...launch.stopping import Stopped, StopRequest
from ...tasks.dataset import TaskDataset
from ...tasks.loader import BatchLoader
from ...training.collective import largest, rank
from ...training.progress import Progress
from .outcomes import Chunk, Outcomes

PREDICTIONS_FILE = "predictions"


def system_ids(batch: Data) -> list[str]:
    ids = batch.sid.tolist() if isinstance(batch.sid, Tensor) else batch.sid
    return [str(name) for name in ids]


@torch.no_grad()
def outcomes_over(
    loader: BatchLoader,
    predict: Callable[[Data], Chunk | None],
    stop_request: StopRequest,
    device: torch.device,
) -> Outcomes:
    """`predict` gives None for a batch that only pads its step."""
    options = loader.task_dataset.options
    chunks = []
    progress = Progress(options.split, 0, len(loader), rank() == 0)
    try:
        for done, batch in enumerate(loader, start=1):
            chunk = predict(batch)
            if chunk is not None:
                chunks.append(chunk)
            progress.update(done)
            (signal_number,) = largest([stop_request.signal_number], device)
            if signal_number:
                raise Stopped(signal_number)
    finally:
        progress.close()
    outcomes = Outcomes(chunks)
    if ids := outcomes.non_finite_ids():
        raise UserError(
            f"{options.name}: the model's predictions are not finite for systems {some(ids)}."
        )
    return outcomes


def chunk_from(
    batch: Data,
    predicted: Mapping[str, Tensor],
    outputs: Mapping[str, Mapping[str, Any]],
    dataset: TaskDataset,
    medians: Mapping[str, float],
    half_widths: Tensor | None,
) -> Chunk:
    """The predictions, in the labels' units, with all that scores and reports need beside them.

    A target that `outputs` does not describe belongs to a whole system.
    """
    values: dict[str, Tensor] = {}
    per_atom: set[str] = set()
    for name, prediction in predicted.items():
        output = outputs.get(name, {"level": "system"})
        columns = {"predicted": prediction, **_beside_prediction(batch, name, output)}
        if name in batch and name in medians:
            columns["baseline"] = dataset.labels_of(name).baseline(batch, name, medians[name])
        if name == "energy" and half_widths is not None:
            columns["uncertainty"] = half_widths
        for kind, column in columns.items():
            values[f"{kind}/{name}"] = _on_cpu(column.reshape(len(prediction), -1))
            if output["level"] == "atom":
                per_atom.add(f"{kind}/{name}")
    numbers = _on_cpu(batch.sample_numbers)
    groups = dataset.groups(numbers.tolist())
    return Chunk(numbers, system_ids(batch), _on_cpu(batch.natoms), values, per_atom, groups)


def _beside_prediction(batch: Data, name: str, output: Mapping[str, Any]) -> dict[str, Tensor]:
    columns = {}
    is_per_atom = output["level"] == "atom"
    if name in batch:
        columns["true"] = batch[name]
    if is_per_atom and "pos" in batch:
        columns["start"] = batch.pos
    if f"{name}_known" in batch:
        columns["free"] = batch[f"{name}_known"]
    if is_per_atom and output.get("eval_on_free_atoms"):
        columns["free"] = columns.get("free", True) & (batch.fixed == 0)
    if name == "forces" and "atomic_numbers" in batch:
        columns["element"] = batch.atomic_numbers
    return columns


def _on_cpu(tensor: Tensor) -> Tensor:
    """A copy, since each tensor from a loader's worker holds a file descriptor open."""
    return tensor.detach().cpu().clone()
