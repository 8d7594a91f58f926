"""A pass over a whole split."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch_geometric.data import Data

from ...errors import UserError, some
from ...launch.stopping import Stopped
from ...tasks.dataset import TaskDataset
from ...tasks.loader import BatchLoader
from ...training.collective import largest, rank
from ...training.progress import Progress
from .calibration import half_widths
from .outcomes import Chunk, Outcomes

if TYPE_CHECKING:
    from ..trainer import SEGNNTrainer

PREDICTIONS_FILE = "predictions"


def system_ids(batch: Data) -> list[str]:
    return [
        str(name) for name in (batch.sid.tolist() if isinstance(batch.sid, Tensor) else batch.sid)
    ]


@torch.no_grad()
def evaluate(trainer: "SEGNNTrainer", loader: BatchLoader) -> Outcomes:
    trainer.model.eval()
    dataset = loader.task_dataset
    chunks = []
    progress = Progress(dataset.options.split, 0, len(loader), rank() == 0)
    try:
        with trainer.averaged_weights():
            for done, batch in enumerate(loader, start=1):
                if "atomic_numbers" in batch:
                    trainer.element_watch.check(
                        batch.atomic_numbers.unique().tolist(), dataset.options.name
                    )
                out = trainer._forward(batch)
                if not batch.padding:
                    chunks.append(trainer._chunk(batch, out, dataset))
                progress.update(done)
                if number := largest([trainer.stop_request.signal_number], trainer.device)[0]:
                    raise Stopped(number)
    finally:
        progress.close()
    outcomes = Outcomes(chunks)
    if bad := outcomes.non_finite_ids():
        raise UserError(
            f"{dataset.options.name}: the model's predictions are not finite for systems "
            f"{some(bad)}."
        )
    return outcomes


def chunk_of(
    trainer: "SEGNNTrainer", batch: Data, out: dict[str, Tensor], dataset: TaskDataset
) -> Chunk:
    values: dict[str, Tensor] = {}
    per_atom: set[str] = set()
    targets = dict(trainer.output_targets)
    if "stress" in out and "stress_known" in batch and "stress" not in targets:
        # it is scored even if not learned
        targets["stress"] = {"level": "system"}
        out = {**out, "stress": out["stress"] * trainer.normalizers["energy"].rmsd}
    for name, target in targets.items():
        rows = {"predicted": trainer._denorm_preds(name, out[name], batch)}
        if name in batch:
            rows["true"] = batch[name]
            if name in trainer.state.medians:
                rows["baseline"] = dataset.labels_of(name).baseline(
                    batch, name, trainer.state.medians[name]
                )
        if name == "energy" and trainer.calibration is not None and "features" in out:
            rows["uncertainty"] = half_widths(trainer, batch, out["features"], dataset)
        if target["level"] == "atom" and "pos" in batch:
            rows["start"] = batch.pos
        if f"{name}_known" in batch:
            rows["free"] = batch[f"{name}_known"]
        if target["level"] == "atom" and target.get("eval_on_free_atoms"):
            rows["free"] = rows.get("free", True) & (batch.fixed == 0)
        if name == "forces" and "atomic_numbers" in batch:
            rows["element"] = batch.atomic_numbers
        values.update(
            {
                f"{kind}/{name}": v.detach().reshape(len(out[name]), -1).cpu().clone()
                for kind, v in rows.items()
            }
        )
        per_atom.update(f"{kind}/{name}" for kind in rows if target["level"] == "atom")
    # Copies, since a worker's tensors each hold a file descriptor open.
    numbers = batch.sample_numbers.cpu().clone()
    return Chunk(
        numbers,
        system_ids(batch),
        batch.natoms.cpu().clone(),
        values,
        per_atom,
        dataset.groups(numbers.tolist()),
    )
