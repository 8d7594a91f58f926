"""fairchem's trainer with its data loading, forward pass, validation and prediction mended."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fairchem.core.common import distutils
from fairchem.core.trainers import OCPTrainer
from torch import Tensor
from torch.utils.data import DataLoader
from torch_geometric.data import Data

from ..atoms.predictor import ElementWatch
from ..errors import UserError, some
from ..storage.atomic import write_arrays
from .collective import largest, on_master
from .compat import registered
from .dataset import TaskDataset
from .loader import BatchLoader, RankSampler
from .outcomes import Chunk, Outcomes
from .progress import Progress
from .run_state import RunState
from .splits import split_settings
from .stopping import Stopped, StopRequest

PREDICTIONS_FILE = "predictions"


def system_ids(batch: Data) -> list[str]:
    return [str(name) for name in (batch.sid.tolist() if isinstance(batch.sid, Tensor) else batch.sid)]


class EvaluatingTrainer(OCPTrainer):
    # Set by fairchem; each may be None.
    train_loader: Any
    val_loader: Any
    test_loader: Any
    ema: Any
    logger: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.state = RunState()
        self.stop_request = StopRequest()
        self.element_watch = ElementWatch([])
        super().__init__(*args, **kwargs)
        # bfloat16 needs no loss scaling, and works on CPUs. Older GPUs keep fairchem's float16.
        self.bfloat16 = self.config["amp"] and (self.cpu or torch.cuda.is_bf16_supported(including_emulation=False))
        if self.bfloat16:
            self.scaler = None

    def load_datasets(self) -> None:
        config, optim = self.config, self.config["optim"]
        sections = {"train": config["dataset"], "val": config["val_dataset"], "test": config["test_dataset"]}
        self.train_loader = self.val_loader = self.test_loader = None
        for split, settings in split_settings(sections).items():
            dataset = registered("dataset", settings["format"])(settings)
            if not isinstance(dataset, TaskDataset):
                raise UserError(f"format {settings['format']!r} needs `trainer: ocp`; `is2re` reads structure files.")
            seed, training = config["cmd"]["seed"] or 0, split == "train"
            dataset.attach(self._unwrapped_model, seed)
            size = optim["batch_size"] if training else optim.get("eval_batch_size", optim["batch_size"])
            sampler = RankSampler(
                dataset, size, distutils.get_rank(), distutils.get_world_size(), seed if training else None
            )
            setattr(self, f"{split}_dataset", dataset)
            setattr(self, f"{split}_sampler", sampler)
            setattr(self, f"{split}_loader", BatchLoader(sampler, optim.get("num_workers", 0), not self.cpu))

    def _forward(self, batch: Data) -> dict[str, Tensor]:
        """As fairchem's, but it keeps auxiliary outputs and never waits for the device."""
        dtype = torch.bfloat16 if self.bfloat16 else None
        with torch.autocast(self.device.type, dtype, enabled=self.bfloat16 or self.scaler is not None):
            out = self.model(batch.to(self.device))
        for name, target in self.output_targets.items():
            if name not in out:
                raise UserError(f"the config's outputs name {name!r}, but the model predicts {some(out)}.")
            out[name] = out[name].reshape(len(batch.fixed if target["level"] == "atom" else batch.natoms), -1)
        return out

    def _compute_metrics(self, out: dict[str, Tensor], batch: Data, evaluator: Any, metrics: Any = None) -> dict:
        """Training's running metrics, without fairchem's loop over systems."""
        predicted = {name: self._denorm_preds(name, out[name].detach(), batch) for name in self.output_targets}
        return evaluator.eval(predicted, {name: batch[name].view_as(v) for name, v in predicted.items()}, metrics)

    @contextmanager
    def averaged_weights(self) -> Iterator[None]:
        if self.ema:
            self.ema.store()
            self.ema.copy_to()
        try:
            yield
        finally:
            if self.ema:
                self.ema.restore()
                self.ema.collected_params = []

    @torch.no_grad()
    def outcomes(self, loader: BatchLoader) -> Outcomes:
        self.model.eval()
        dataset, chunks = loader.task_dataset, []
        progress = Progress(dataset.options.split, 0, len(loader), distutils.is_master())
        try:
            with self.averaged_weights():
                for done, batch in enumerate(loader, start=1):
                    if "atomic_numbers" in batch:
                        self.element_watch.check(batch.atomic_numbers.unique().tolist(), dataset.options.name)
                    out = self._forward(batch)
                    if not batch.padding:
                        chunks.append(self._chunk(batch, out, dataset))
                    progress.update(done)
                    if number := largest([self.stop_request.signal_number], self.device)[0]:
                        raise Stopped(number)
        finally:
            progress.close()
        outcomes = Outcomes(chunks)
        if bad := outcomes.non_finite_ids():
            raise UserError(f"{dataset.options.name}: the model's predictions are not finite for systems {some(bad)}.")
        return outcomes

    def _chunk(self, batch: Data, out: dict[str, Tensor], dataset: TaskDataset) -> Chunk:
        values: dict[str, Tensor] = {}
        per_atom: set[str] = set()
        for name, target in self.output_targets.items():
            rows = {"predicted": self._denorm_preds(name, out[name], batch)}
            if name in batch:
                rows["true"] = batch[name]
                if name in self.state.medians:
                    rows["baseline"] = dataset.baseline(batch, name, self.state.medians[name])
            if target["level"] == "atom" and "pos" in batch:
                rows["start"] = batch.pos
            values.update({f"{kind}/{name}": v.reshape(len(out[name]), -1).cpu().clone() for kind, v in rows.items()})
            per_atom.update(f"{kind}/{name}" for kind in rows if target["level"] == "atom")
        # Copies, since a worker's tensors each hold a file descriptor open.
        return Chunk(
            batch.sample_numbers.cpu().clone(), system_ids(batch), batch.natoms.cpu().clone(), values, per_atom
        )

    def validate(self, split: str = "val", disable_tqdm: bool = False) -> dict[str, dict[str, float]]:
        return self.outcomes(self.val_loader if split == "val" else self.test_loader).metrics(self.evaluator)

    def predict(
        self,
        data_loader: DataLoader | Data,
        per_image: bool = True,
        results_file: str | None = None,
        disable_tqdm: bool = False,
    ) -> dict[str, Any]:
        if not isinstance(data_loader, BatchLoader):  # a batch from fairchem's calculator
            if isinstance(data_loader, Data) and "atomic_numbers" in data_loader:
                self.element_watch.check(data_loader.atomic_numbers.long().tolist(), "Atoms")
            return super().predict(data_loader, per_image, results_file, disable_tqdm)
        predictions = self.outcomes(data_loader).predictions()
        self.write_predictions(predictions, results_file)
        return predictions

    def write_predictions(self, predictions: dict[str, np.ndarray], name: str | None) -> None:
        if name is not None and not self.is_debug:
            path = Path(self.config["cmd"]["results_dir"], f"{self.name}_{name}.npz")
            on_master(lambda: write_arrays(path, predictions))
