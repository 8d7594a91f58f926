"""The `segnn` trainer.

The loop is `OCPTrainer.train`. Each override says why fairchem's method would not do.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fairchem.core.modules.exponential_moving_average import ExponentialMovingAverage
from fairchem.core.trainers import OCPTrainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from torch_geometric.data import Data

from ..config.resuming import report_changes
from ..config.schedule import Schedule
from ..config.schema import Optim, metric_name
from ..config.splits import split_settings
from ..errors import UserError, some
from ..inference.memory import explaining_memory
from ..inference.threads import ThreadCount
from ..launch.stopping import Stopped, StopRequest
from ..models.elements import ElementWatch
from ..results.run_files import write_history
from ..storage.atomic import write_arrays
from ..storage.checkpoint import (
    BEST,
    LATEST,
    Checkpoint,
    load_inference_weights,
    read_checkpoint,
    write_checkpoint,
)
from ..tasks.dataset import TaskDataset
from ..tasks.loader import BatchLoader, RankSampler
from ..training import losses
from ..training.calibration import calibrated, grader_for
from ..training.collective import from_all_ranks, largest, on_master, rank, world_size
from ..training.fingerprints import data_fingerprint
from ..training.freezing import freeze, thawed
from ..training.monitor import NonFiniteLoss, StepMonitor
from ..training.other_targets import with_targets_of
from ..training.precision import Precision
from ..training.progress import Progress
from ..training.run_state import RunState, random_state, set_random_state
from ..training.scaling import LabelScaling
from ..training.soap import SOAP, matrix_shapes
from ..training.start import resumed_scaling, start_fine_tuning, start_new
from ..training.statistics import LabelStatistics, fitted_model_settings
from ..trust.extrapolation import Grader
from ..trust.surveying import half_widths_of
from ..trust.uncertainty import Calibration
from .compat import registered
from .parts.checkpoints import CheckpointFolder, SeenInTraining
from .parts.evaluation import chunk_from, outcomes_over, system_ids
from .parts.logger import SparseLogger
from .parts.outcomes import Chunk, Outcomes, plain_metrics
from .parts.pace import Pace
from .parts.scaling import for_fairchem, from_fairchem
from .parts.schedule import StepScheduler
from .patches import backward_only_to, report_without_waiting

log = logging.getLogger(__name__)
CHECKPOINT_SECONDS = 15 * 60
_HIGHER_IS_BETTER = ("within_threshold", "cosine_similarity")


class _Stalled(Exception):
    """Leaves fairchem's loop, which has no early end."""


class SEGNNTrainer(OCPTrainer):
    """fairchem's trainer, with exact resumes, safe checkpoints and graphs by the model's rule.

    Its hooks are `after_step` and `after_validation`; a subclass that extends them calls them too.
    """

    # Set by fairchem; each may be None.
    train_loader: Any = None
    val_loader: Any = None
    test_loader: Any = None
    ema: Any
    logger: Any
    scaler: Any
    primary_metric: str | None
    best_val_metric: float | None
    # of the present weights, so never while they are trained
    calibration: Calibration | None = None

    def __init__(self, *args: Any, tf32: bool = False, **kwargs: Any) -> None:
        self._threads = ThreadCount()
        self.state = RunState()
        self.stop_request = StopRequest()
        self.element_watch = ElementWatch([])
        self._progress: Progress | None = None  # set while fairchem's loop runs
        self._batch: Data | None = None
        self.pace = Pace()
        self._serves_calculator = bool(kwargs.get("inference_only"))
        super().__init__(*args, **kwargs)
        self.logger = self.logger and SparseLogger(self.logger, self.config["cmd"]["print_every"])
        self.checkpoint_folder = CheckpointFolder(self.config["cmd"]["checkpoint_dir"])
        self.seen = SeenInTraining(self.device)
        self.monitor = StepMonitor(self.device)
        self.precision = Precision(self.device, self.config["amp"], tf32)
        if self.precision.bfloat16:  # fairchem's calculator turns amp off by taking the scaler away
            self.scaler = torch.GradScaler(enabled=False) if self._serves_calculator else None

    def load_model(self) -> None:
        """Fits the settings that follow from the data, and freezes weights before DDP sees them."""
        self._datasets = {} if self._serves_calculator else self._open_datasets()
        if "train" in self._datasets:
            self.config["model"] = on_master(
                lambda: fitted_model_settings(self.config["model"], self._datasets["train"])
            )
        self.optim = self.config["optim"]
        settings = dict(self.config["model"])
        self.model = registered("model", settings.pop("name"))(**settings).to(self.device)
        self._frozen = freeze(self.model, self.optim.get("freeze_layers"))
        if self.optim.get("optimizer", "AdamW") in ("Adam", "AdamW"):
            self.optim["optimizer_params"] = {
                "fused": True,
                **self.optim.get("optimizer_params", {}),
            }
        if world_size() > 1:
            has_statistics = len(self.model.state_dict()) > len(list(self.model.parameters()))
            self.model = DistributedDataParallel(self.model, broadcast_buffers=has_statistics)

    def _open_datasets(self) -> dict[str, TaskDataset]:
        config = self.config
        datasets = {}
        sections = {
            "train": config["dataset"],
            "val": config["val_dataset"],
            "test": config["test_dataset"],
        }
        for split, settings in split_settings(sections).items():
            datasets[split] = registered("dataset", settings["format"])(settings)
            if not isinstance(datasets[split], TaskDataset):
                raise UserError(
                    f"format {settings['format']!r} needs `trainer: ocp`; `is2re` reads structure "
                    "files."
                )
        return datasets

    def load_optimizer(self) -> None:
        """fairchem's knows only the classes of `torch.optim`."""
        if self.optim.get("optimizer") == "SOAP":
            settings = {"lr": self.optim["lr_initial"], **self.optim.get("optimizer_params", {})}
            self.optimizer = SOAP(
                self.model.parameters(), shapes=matrix_shapes(self.model), **settings
            )
        else:
            super().load_optimizer()

    def load_datasets(self) -> None:
        """fairchem's loaders count padded samples twice, and know nothing of the model's graph."""
        seed = self.config["cmd"]["seed"] or 0
        for split, dataset in self._datasets.items():
            if split != "test" and self.config["dataset"]:
                self.state.data[split] = on_master(partial(data_fingerprint, dataset))
            dataset.attach(self._unwrapped_model, seed)
            if split == "train":
                sampler = RankSampler(dataset, self.optim["batch_size"], rank(), world_size(), seed)
            else:
                size = self.optim.get("eval_batch_size", self.optim["batch_size"])
                sampler = RankSampler(dataset, size, rank(), world_size(), seed=None)
            loader = BatchLoader(sampler, self.optim.get("num_workers", 0), pin_memory=not self.cpu)
            setattr(self, f"{split}_dataset", dataset)
            setattr(self, f"{split}_sampler", sampler)
            setattr(self, f"{split}_loader", loader)

    def load_references_and_normalizers(self) -> None:
        """Fitted by default and in float64, and read from files without running code."""
        dataset = self.train_dataset
        if dataset is None:
            return
        self.statistics = on_master(lambda: LabelStatistics.of(dataset, self.output_targets))
        state = on_master(lambda: RunState.of_training_data(dataset, self.statistics))
        self.state = replace(state, data=self.state.data)
        self.use_scaling(
            start_new(self._unwrapped_model, dataset, self.statistics, self.output_targets)
        )

    def use_scaling(self, scaling: LabelScaling) -> None:
        self.normalizers, self.elementrefs = for_fairchem(scaling, self.device)

    def load_extras(self) -> None:
        """Schedules are fractions of training here, and the moving average ramps up."""
        optim = self.optim
        self.state.steps_per_epoch = len(self.train_loader or [None])
        self.total_steps = optim["max_epochs"] * self.state.steps_per_epoch
        optim.setdefault(
            "eval_every", optim.get("eval_every_epochs", 1) * self.state.steps_per_epoch
        )
        # The loop would save ahead of the step's validation, so it leaves both to `after_step`.
        self.config["optim"] = {
            **optim,
            "eval_every": self.total_steps + 1,
            "checkpoint_every": self.total_steps + 1,
        }
        self.scheduler = StepScheduler(self.optimizer, optim, self.total_steps)
        self.clip_grad_norm = optim.get("clip_grad_norm")
        decay = optim.get("ema_decay")
        self.ema = None
        if decay:
            with thawed(self._frozen):  # so that checkpoints do not depend on freezing
                weights = self.model.parameters()
                self.ema = ExponentialMovingAverage(weights, decay, use_num_updates=True)

    def train(self, disable_eval_tqdm: bool = False) -> None:
        """Runs fairchem's loop so that a signal saves, and the last step is validated and saved."""
        metric = self.evaluation_metrics["primary_metric"]
        self.calibration = None
        if self.primary_metric != metric:
            self.primary_metric = metric
            self.best_val_metric = None
        self._saved_at = time.monotonic()
        self._progress = Progress("train", self.step, self.total_steps, rank() == 0)
        try:
            with self.stop_request.listening():
                try:
                    if self.step % self.optim["eval_every"] == 0:
                        self._validate_if_missed()
                    self._set_rate()
                    self._end_if_stalled()
                    super().train(disable_eval_tqdm)
                    self._validate_if_missed()
                except _Stalled as reason:
                    log.info("%s", reason)
                except Stopped:
                    self.save()
                    raise
                self.save()
        finally:
            self._progress.close()
            self._progress = None

    def _forward(self, batch: Data) -> dict[str, Tensor]:
        """As fairchem's, but it keeps auxiliary outputs and never waits for the device."""
        self._threads.adjust()
        self._batch = batch
        self._ids = system_ids(batch) if "sid" in batch else []
        if getattr(self._unwrapped_model, "refinements", 0):
            batch.refines = self.step % 2 == 0
        needs_features = self.calibration is not None and not self._serves_calculator
        options = {"return_features": True} if needs_features else {}
        with self._explaining_memory(), self.precision.forward(self._may_round()):
            out = self.model(batch.to(self.device, non_blocking=True), **options)
        for name, target in self.output_targets.items():
            if name not in out:
                raise UserError(
                    f"the config's outputs name {name!r}, but the model predicts {some(out)}."
                )
            rows = len(batch.fixed) if target["level"] == "atom" else len(batch.natoms)
            out[name] = out[name].reshape(rows, -1)
        return out

    def _may_round(self) -> bool:
        """Whether --amp and --tf32 apply. Unless asked, they spare a training run's validation."""
        if self._serves_calculator:
            return self.scaler is not None
        return bool(self.model.training or self.optim.get("eval_amp") or self.train_loader is None)

    def _compute_loss(self, out: dict[str, Tensor], batch: Data) -> Tensor:
        """fairchem's would wait for the device, and count a NaN prediction as zero."""
        loss: Any = 0
        errors = torch.zeros(len(batch.natoms), device=self.device)
        for name, term in self.loss_functions:
            if name not in self.output_targets:  # an optional stress that the data lack
                continue
            output = self.output_targets[name]
            predicted = out[name]
            label = self._in_model_units(name, batch[name].view_as(predicted), batch)
            label = label.to(predicted.dtype)
            rows = losses.counted_rows(batch, name, output, predicted, "train_on_free_atoms")
            weights = batch.get(f"{name}_weight")
            loss = loss + losses.loss_term(term, predicted, label, rows, batch.natoms, weights)
            differences = (predicted.detach() - label).sum(1).to(errors.dtype)
            if output["level"] == "atom":
                errors = errors.index_add(0, batch.batch, differences)
            else:
                errors = errors + differences
        if "displacement" in out and "displacement" in batch:
            start, end = self.optim.get("relaxed_position_weight", (15.0, 1.0))
            term, labelled = losses.relaxed_position_loss(out["displacement"], batch)
            loss = loss + (start + (end - start) * (self.step - 1) / self.total_steps) * term
            self.seen.relaxed_positions |= labelled
        self.seen.note_elements(batch)
        if self._progress is not None:
            self.monitor.add_step(self.step, loss, self._ids, errors)
            report_without_waiting(loss, self._mean_loss)
        return loss

    def _compute_metrics(
        self, out: dict[str, Tensor], batch: Data, evaluator: Any, metrics: Any = None
    ) -> dict:
        """Summed on the device by the monitor, where fairchem's loops over the systems."""
        for target, names in evaluator.target_metrics.items():
            if self.logger is None or target not in out:
                continue
            predicted = self._denorm_preds(target, out[target].detach(), batch)
            rows = losses.counted_rows(
                batch, target, self.output_targets[target], predicted, "eval_on_free_atoms"
            )
            labels = batch[target].view_as(predicted).to(predicted.dtype)
            for name, values in losses.running_errors(names, predicted, labels).items():
                self.monitor.add_metric(metric_name(target, name), values, rows)
        return {}

    def _backward(self, loss: Tensor) -> None:
        """The last thing that the loop lets a trainer do in each step."""
        pruned: AbstractContextManager = nullcontext()
        if getattr(self._unwrapped_model, "forces", None) == "gradient":
            weights = [weight for weight in self.model.parameters() if weight.requires_grad]
            pruned = backward_only_to(loss, weights)
        with self._explaining_memory(), self.precision.products(fast=True), pruned:
            super()._backward(loss)
        if self._progress is not None:
            self.after_step()

    def validate(
        self, split: str = "val", disable_tqdm: bool = False
    ) -> dict[str, dict[str, float]]:
        """Each sample counts once, in float64."""
        loader = self.val_loader if split == "val" else self.test_loader
        return self.outcomes(loader).metrics(self.evaluator)

    def predict(
        self,
        data_loader: DataLoader | Data,
        per_image: bool = True,
        results_file: str | None = None,
        disable_tqdm: bool = False,
    ) -> dict[str, Any]:
        """In float32 and input order. fairchem's rounds to float16 and drops repeated ids."""
        if not isinstance(data_loader, BatchLoader):  # a batch from fairchem's calculator
            if isinstance(data_loader, Data) and "atomic_numbers" in data_loader:
                self.element_watch.check(data_loader.atomic_numbers.long().tolist(), "Atoms")
            return super().predict(data_loader, per_image, results_file, disable_tqdm)
        predictions = self.outcomes(data_loader).predictions()
        self.write_predictions(predictions, results_file)
        return predictions

    def save(
        self,
        metrics: dict | None = None,
        checkpoint_file: str = LATEST,
        training_state: bool = True,
    ) -> str | None:
        """fairchem's writes in place, and too little for an exact resume."""
        self._fetch()
        if self.is_debug:
            return None
        if not torch.stack([weight.isfinite().all() for weight in self.model.parameters()]).all():
            advice = self.checkpoint_folder.divergence_advice()
            raise UserError(f"the weights are not finite after step {self.step}. {advice}")
        self.state = self.seen.added_to(self.state)
        path = self.checkpoint_folder.path(checkpoint_file)
        # Without the training state, the weights that are saved are the averaged ones.
        with self.averaged_weights(not training_state):
            checkpoint = self._checkpoint(metrics, training_state)
            on_master(lambda: write_checkpoint(path, checkpoint))
        return str(path)

    def _checkpoint(self, metrics: dict | None, training_state: bool) -> Checkpoint:
        """Every rank must call this."""
        random_states = from_all_ranks(random_state(self.device)) if training_state else []
        checkpoint = {
            "state_dict": self._unwrapped_model.state_dict(),
            "normalizers": {name: part.state_dict() for name, part in self.normalizers.items()},
            "elementrefs": {name: part.state_dict() for name, part in self.elementrefs.items()},
            "config": self._stored_config(),
            "val_metrics": metrics,
            "amp": self.scaler.state_dict() if self.scaler else None,
            "segnn_ocp": asdict(replace(self.state, random_states=random_states)),
        }
        if training_state:
            checkpoint.update(
                epoch=self.epoch,
                step=self.step,
                optimizer=self.optimizer.state_dict(),
                scheduler=None,
                ema=self.ema.state_dict() if self.ema else None,
                best_val_metric=self.best_val_metric,
                primary_metric=self.primary_metric,
            )
        return checkpoint

    def _stored_config(self) -> dict[str, Any]:
        """fairchem records the task's name as the trainer, which its calculator cannot look up."""
        return {**self.config, "optim": self.optim, "trainer": "segnn"}

    def load_checkpoint(
        self,
        checkpoint_path: str,
        checkpoint: Checkpoint | None = None,
        inference_only: bool = False,
    ) -> None:
        """fairchem's unpickles without restriction.

        Resumes if there is a training state and training to do.
        """
        checkpoint = checkpoint or read_checkpoint(checkpoint_path)
        if inference_only or "optimizer" not in checkpoint or self.train_loader is None:
            self.load_weights(checkpoint)
        else:
            self.resume(checkpoint)

    def load_weights(self, checkpoint: Checkpoint) -> None:
        """With their scaling and what they have seen. The optimiser and the schedule stay."""
        load_inference_weights(self._unwrapped_model, checkpoint)
        if self.ema:
            weights = self.ema._get_parameters(None)
            self.ema.shadow_params = [weight.detach().clone() for weight in weights]
        self.use_scaling(resumed_scaling(self._unwrapped_model, checkpoint, self.output_targets))
        self.state = self.state.knowing(checkpoint, self.config["model"])
        stored = checkpoint.get("segnn_ocp", {}).get("calibration")
        self.calibration = Calibration.from_stored(stored)
        if self.train_loader is None:
            self.element_watch = ElementWatch(self.state.elements)

    def fine_tune_from(self, checkpoint: Checkpoint) -> None:
        """Takes its weights, and refits its shift to the training data."""
        checkpoint = with_targets_of(self._unwrapped_model, checkpoint)
        self.load_weights(checkpoint)
        scaling = start_fine_tuning(
            self._unwrapped_model,
            self.train_dataset,
            self.statistics,
            self.output_targets,
            checkpoint,
            self.optim["batch_size"],
        )
        self.use_scaling(scaling)
        self.state = self.state.with_compositions(scaling.compositions)

    def resume(self, checkpoint: Checkpoint) -> None:
        defaults = {name: field.default for name, field in Optim.model_fields.items()}
        defaults["schedule"] = Schedule().model_dump()
        keeps_optimizer = report_changes(checkpoint["config"], self._stored_config(), defaults)
        self.load_weights(checkpoint)
        self._unwrapped_model.load_state_dict(checkpoint["state_dict"])  # not their average
        if self.ema and checkpoint.get("ema"):
            self.ema.load_state_dict({**checkpoint["ema"], "decay": self.ema.decay})
        if keeps_optimizer:  # but under the configured rates
            moments = checkpoint["optimizer"]["state"]
            self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": moments})
        if self.scaler and checkpoint["amp"]:
            self.scaler.load_state_dict(checkpoint["amp"])
        self.epoch = checkpoint["epoch"]
        self.step = checkpoint["step"]
        self.best_val_metric = checkpoint["best_val_metric"]
        self.primary_metric = checkpoint["primary_metric"]
        steps_per_epoch = self.state.steps_per_epoch
        self.state = self.state.resumed_from(checkpoint)
        if self.state.steps_per_epoch != steps_per_epoch:  # another batch size or rank count
            self.step = round(self.epoch * steps_per_epoch)
            self.state.steps_per_epoch = steps_per_epoch
        if len(self.state.random_states) == world_size():
            set_random_state(self.state.random_states[rank()], self.device)

    def fitted_calibration(self) -> Calibration | None:
        """Of the present weights, if they predict adsorption energies. No other rank takes part."""
        if not (self.state.domain and "energy" in self.output_targets):
            return None
        scaling = from_fairchem(self.normalizers, self.elementrefs)
        datasets = self.train_dataset, self.val_dataset
        return calibrated(self._unwrapped_model, scaling, *datasets, self.optim["batch_size"])

    def fitted_grader(self) -> Grader | None:
        """Of the present weights, if they are a potential. No other rank takes part."""
        scaling = from_fairchem(self.normalizers, self.elementrefs)
        size = self.optim["batch_size"]
        return grader_for(self._unwrapped_model, scaling, self.train_dataset, size)

    def after_step(self) -> None:
        """Hook: the weights have been updated.

        Validates, saves, stops and sets the next rate, as each is due.
        """
        optim = self.optim
        step = self.step
        every = optim.get("checkpoint_every", optim["eval_every"])
        saves = step % (self.state.steps_per_epoch if every == -1 else every) == 0
        logs = step % self.config["cmd"]["print_every"] == 0
        self.pace.count_step(self.train_loader)
        is_signalled_alone = self.stop_request.signal_number and world_size() == 1
        stop = 0
        overdue = 0
        if logs or step % self.monitor.every == 0 or is_signalled_alone:
            stop, overdue = self._agree_with_other_ranks()
        if logs and self.logger is not None:
            self.logger.log(self.monitor.take_metrics(), step=step, split="train")
        if self._progress is not None:
            status = f"loss {self._mean_loss():.4g}" if self.state.loss_count else ""
            self._progress.update(step, status)
        if stop:
            raise Stopped(stop)
        if step % optim["eval_every"] == 0:
            self._validate_if_missed()
            self._end_if_stalled()
        self._set_rate()
        if saves or overdue:
            self.save()
            self._saved_at = time.monotonic()

    def _agree_with_other_ranks(self) -> tuple[int, int]:
        """The signal that any rank has got, and whether a checkpoint is overdue on any."""
        overdue = time.monotonic() - self._saved_at > CHECKPOINT_SECONDS
        flags = self.stop_request.signal_number, overdue, self.pace.is_due()
        signal_number, any_overdue, pace_is_due = self._fetch(*flags)
        if pace_is_due:
            (waited,) = largest([self.pace.percent_waited(self.train_loader)], self.device)
            self.pace.report(self.train_loader, waited, self.total_steps - self.step, rank() == 0)
        return signal_number, any_overdue

    def after_validation(self, metrics: dict[str, dict[str, float]]) -> None:
        """Hook: keeps the history and the best checkpoint."""
        scores = plain_metrics(metrics)
        name = self.evaluation_metrics["primary_metric"]
        score = scores[name]
        sign = -1 if name.endswith(_HIGHER_IS_BETTER) else 1
        improved = self.best_val_metric is None or sign * score < sign * self.best_val_metric
        self.state.history.append({"epoch": self.epoch, "train_loss": self._mean_loss(), **scores})
        self.state.loss_sum = 0.0
        self.state.loss_count = 0
        if improved:
            self.best_val_metric = score
            self.save(metrics, BEST, training_state=False)
        if self.logger is not None:
            self.logger.log({**scores, "epoch": self.epoch}, step=self.step, split="val")
        if not self.is_debug:
            folder = Path(self.config["cmd"]["results_dir"])
            on_master(lambda: write_history(folder, self.state.history))
        if self._progress is not None:
            log.info(
                "epoch %.4g/%d: val %s %.4g%s, %s",
                *(self.epoch, self.optim["max_epochs"], name, score),
                *(" (best)" if improved else "", self._progress.time_left(self.step)),
            )

    def outcomes(self, loader: BatchLoader) -> Outcomes:
        self.model.eval()
        predict = partial(self._predicted_chunk, loader.task_dataset)
        with self.averaged_weights():
            return outcomes_over(loader, predict, self.stop_request, self.device)

    def write_predictions(self, predictions: dict[str, np.ndarray], name: str | None) -> None:
        if name is not None and not self.is_debug:
            path = Path(self.config["cmd"]["results_dir"], f"{self.name}_{name}.npz")
            on_master(lambda: write_arrays(path, predictions))

    @contextmanager
    def averaged_weights(self, wanted: bool = True) -> Iterator[None]:
        swaps = wanted and self.ema is not None
        if swaps:
            self.ema.store()
            self.ema.copy_to()
        try:
            yield
        finally:
            if swaps:
                self.ema.restore()
                self.ema.collected_params = []

    def _denorm_preds(self, target_key: str, prediction: Tensor, batch: Data) -> Tensor:
        """fairchem's references are in float32, and wait for the device to count the atoms."""
        if target_key in self.normalizers:
            prediction = self.normalizers[target_key](prediction)
        return self._with_references(target_key, prediction, batch, 1)

    def _in_model_units(self, name: str, label: Tensor, batch: Data) -> Tensor:
        label = self._with_references(name, label, batch, -1)
        return self.normalizers[name].norm(label) if name in self.normalizers else label

    def _with_references(self, name: str, values: Tensor, batch: Data, sign: int) -> Tensor:
        if name not in self.elementrefs:
            return values
        per_atom = self.elementrefs[name].element_references[batch.atomic_numbers.long()]
        return values.double().index_add(0, batch.batch, per_atom[:, None], alpha=sign)

    def _predicted_chunk(self, dataset: TaskDataset, batch: Data) -> Chunk | None:
        if "atomic_numbers" in batch:
            self.element_watch.check(batch.atomic_numbers.unique().tolist(), dataset.options.name)
        out = self._forward(batch)  # also when it only pads, since the other ranks wait for it
        return None if batch.padding else self._chunk(batch, out, dataset)

    def _chunk(self, batch: Data, out: dict[str, Tensor], dataset: Any) -> Chunk:
        targets = self.output_targets
        predicted = {name: self._denorm_preds(name, out[name], batch) for name in targets}
        if "stress" in out and "stress_known" in batch and "stress" not in targets:
            # It is scored even if it is not learned.
            predicted["stress"] = out["stress"] * self.normalizers["energy"].rmsd
        half_widths = None
        if self.calibration is not None and "features" in out:
            structures = [dataset.structure(index) for index in batch.sample_numbers.tolist()]
            known = self._unwrapped_model, vars(self.state), self.calibration
            half_widths = torch.tensor(half_widths_of(*known, structures, out["features"]))
        return chunk_from(batch, predicted, targets, dataset, self.state.medians, half_widths)

    def _fetch(self, *flags: int) -> list[int]:
        try:
            values, agreed = self.monitor.fetch(flags)
        except NonFiniteLoss as failure:
            where = f"at step {failure.step}, in systems {some(failure.systems, 16)}"
            advice = self.checkpoint_folder.divergence_advice()
            raise UserError(f"the loss is not finite {where}. {advice}") from None
        for value in values:
            self.state.loss_sum += value
            self.state.loss_count += 1
        return agreed

    def _validate_if_missed(self) -> None:
        """Also after the last step, and on resuming a run that stopped before it validated."""
        validated_at = self.state.history[-1]["epoch"] if self.state.history else 0
        if self.val_loader is not None and validated_at != self.epoch:
            self._fetch()
            self.after_validation(self.validate())

    def _end_if_stalled(self) -> None:
        name = self.primary_metric or ""
        limit = self.optim.get("early_stopping")
        sign = -1 if name.endswith(_HIGHER_IS_BETTER) else 1
        scores = [sign * score for score in self._past_scores()]
        if limit and len(scores) > limit and min(scores[-limit:]) >= min(scores[:-limit]):
            raise _Stalled(
                f"The last {limit} validations brought no better {name}, so training ends at "
                f"epoch {self.epoch:.4g}. With --optim.early_stopping=null it goes on."
            )

    def _set_rate(self) -> None:
        watches_scores = self.scheduler.schedule.kind == "plateau"
        self.scheduler.move_to(self.step, self._past_scores() if watches_scores else ())

    def _past_scores(self) -> list[float]:
        name = self.primary_metric or ""
        return [row[name] for row in self.state.history if name in row]

    def _mean_loss(self) -> float:
        return self.state.loss_sum / max(self.state.loss_count, 1)

    def _explaining_memory(self) -> AbstractContextManager:
        def batch() -> str:
            atoms = len(self._batch.fixed) if self._batch is not None else 0
            return (
                f"a batch of {len(self._ids)} systems with {atoms:,} atoms ({some(self._ids, 8)})"
            )

        key = "optim.batch_size" if self.model.training else "optim.eval_batch_size"
        return explaining_memory(
            batch, f"Lower {key} and use more ranks, or lower model.cutoff or model.width."
        )
