"""The `segnn` trainer. The loop is `OCPTrainer.train`; these methods are the hooks that it calls."""

import logging
import math
import time
from pathlib import Path
from typing import Any

import torch
from fairchem.core.common import distutils
from fairchem.core.modules.exponential_moving_average import ExponentialMovingAverage
from fairchem.core.modules.normalization.normalizer import Normalizer
from torch import Tensor
from torch_geometric.data import Data

from ..atoms.model import DISPLACEMENT_SCALE
from ..errors import UserError, some
from ..results.run_files import write_history
from .checkpoints import BEST, LATEST, CheckpointingTrainer
from .collective import from_all_ranks, largest, on_master
from .evaluation import system_ids
from .outcomes import plain_metrics
from .progress import Progress, SparseLogger
from .run_state import LabelStatistics
from .schedule import StepScheduler
from .stopping import Stopped

log = logging.getLogger(__name__)
CHECKPOINT_SECONDS = 15 * 60
_HIGHER_IS_BETTER = ("within_threshold", "cosine_similarity")


class SEGNNTrainer(CheckpointingTrainer):
    primary_metric: str | None
    best_val_metric: float | None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._progress: Progress | None = None  # set while fairchem's loop runs
        super().__init__(*args, **kwargs)

    def load_logger(self) -> None:
        super().load_logger()
        self.logger = self.logger and SparseLogger(self.logger, self.config["cmd"]["print_every"])

    def load_references_and_normalizers(self) -> None:
        if self.train_dataset is None:
            return
        statistics = on_master(lambda: LabelStatistics.of(self.train_dataset, list(self.output_targets)))
        self.state.fingerprint, self.state.medians = statistics.fingerprint, statistics.medians
        given = self.config["dataset"].get("transforms", {}).get("normalizer") or {}
        for name, (shift, scale) in statistics.normalizers.items():
            if name in given:
                shift, scale = given[name].get("mean", 0.0), given[name].get("stdev") or given[name].get("rmsd", 1.0)
            self.normalizers[name] = Normalizer(float(shift), float(scale)).to(self.device)

    def load_optimizer(self) -> None:
        optim = self.config["optim"]
        if optim.get("optimizer", "AdamW") in ("Adam", "AdamW"):
            optim["optimizer_params"] = {"fused": True, **optim.get("optimizer_params", {})}
        super().load_optimizer()

    def load_extras(self) -> None:
        optim = self.config["optim"]
        self.state.steps_per_epoch = len(self.train_loader or [None])
        self.total_steps = optim["max_epochs"] * self.state.steps_per_epoch
        if "eval_every" not in optim:
            optim["eval_every"] = optim.get("eval_every_epochs", 1) * self.state.steps_per_epoch
        self.scheduler = StepScheduler(self.optimizer, optim, self.total_steps, self._end_step)
        self.clip_grad_norm = optim.get("clip_grad_norm")
        decay = optim.get("ema_decay")
        # Without the ramp, a short run's average would be mostly its initial weights.
        self.ema = ExponentialMovingAverage(self.model.parameters(), decay, use_num_updates=True) if decay else None

    def train(self, disable_eval_tqdm: bool = False) -> None:
        metric = self.evaluation_metrics["primary_metric"]
        if self.primary_metric != metric:
            self.primary_metric, self.best_val_metric = metric, None
        self._saved_at = time.monotonic()
        self._progress = Progress("train", self.step, self.total_steps, distutils.is_master())
        try:
            with self.stop_request.listening():
                try:
                    if self.step % self.config["optim"]["eval_every"] == 0:
                        self._validate_if_missed()
                    super().train(disable_eval_tqdm)
                    self._validate_if_missed()
                except Stopped:
                    self.write(LATEST, training_state=True)
                    raise
                self.write(LATEST, training_state=True)
        finally:
            self._progress.close()
            self._progress = None

    def _validate_if_missed(self) -> None:
        """After the last step, or on resuming a run that was stopped while it validated."""
        validated_at = self.state.history[-1]["epoch"] if self.state.history else 0
        if self.val_loader is not None and validated_at != self.epoch:
            self.update_best(self.evaluation_metrics["primary_metric"], self.validate())

    def _compute_loss(self, out: dict[str, Tensor], batch: Data) -> Tensor:
        loss: Any
        if getattr(batch, "padding", False):
            # Zero rows: the rank joins the collective calls and adds nothing.
            loss = sum(term["fn"](out[n][:0], out[n][:0].detach(), batch.natoms[:0]) for n, term in self.loss_functions)
        else:
            loss = super()._compute_loss({name: _finite_or_zero(out[name]) for name in self.output_targets}, batch)
        if "displacement" in out and "displacement" in batch:
            loss = loss + self._relaxed_position_loss(out["displacement"], batch)
        self._require_finite(loss, out, batch)
        if "atomic_numbers" in batch:
            self.seen_elements.index_fill_(0, batch.atomic_numbers.long(), True)
        return loss

    def _relaxed_position_loss(self, predicted: Tensor, batch: Data) -> Tensor:
        start, end = self.config["optim"].get("relaxed_position_weight", (15.0, 1.0))
        known = batch.displacement_known * (not batch.padding)
        self.seen_relaxed_positions |= known.any()
        errors = ((predicted - batch.displacement).abs().mean(1) * known).sum() / DISPLACEMENT_SCALE
        atoms_per_rank = distutils.all_reduce(known.sum().float()).clamp(min=1) / distutils.get_world_size()
        return (start + (end - start) * (self.step - 1) / self.total_steps) * errors / atoms_per_rank

    def _require_finite(self, loss: Tensor, out: dict[str, Tensor], batch: Data) -> None:
        value = (loss.detach() + 0 * sum(out[name].detach().sum() for name in self.output_targets)).item()
        if largest([int(not math.isfinite(value))], self.device)[0]:
            names = [] if math.isfinite(value) else _suspects(out, batch, self.output_targets)
            systems = some((name for of_rank in from_all_ranks(names) for name in of_rank), 16)
            raise UserError(
                f"the loss is not finite at step {self.step}, in systems {systems}. {self.divergence_advice()}"
            )
        self.state.loss_sum += value
        self.state.loss_count += 1

    def save(
        self, metrics: dict | None = None, checkpoint_file: str = LATEST, training_state: bool = True
    ) -> str | None:
        # The loop calls this before the step's validation; `_end_step` saves after it instead.
        if self._progress is not None or self.is_debug:
            return None
        self.write(checkpoint_file, training_state, metrics)
        return str(self.checkpoint_path(checkpoint_file))

    def update_best(self, primary_metric: str, val_metrics: dict, disable_eval_tqdm: bool = True) -> None:
        scores, state = plain_metrics(val_metrics), self.state
        score, sign = scores[primary_metric], -1 if primary_metric.endswith(_HIGHER_IS_BETTER) else 1
        improved = self.best_val_metric is None or sign * score < sign * self.best_val_metric
        state.history.append({"epoch": self.epoch, "train_loss": self._mean_loss(), **scores})
        state.loss_sum, state.loss_count = 0.0, 0
        if improved:
            self.best_val_metric = score
            self.write(BEST, training_state=False, metrics=val_metrics)
        if self.logger is not None:
            self.logger.log({**scores, "epoch": self.epoch}, step=self.step, split="val")
        if not self.is_debug:
            on_master(lambda: write_history(Path(self.config["cmd"]["results_dir"]), state.history))
        if self._progress is not None:
            log.info(
                "epoch %.4g/%d: val %s %.4g%s, %s",
                *(self.epoch, self.config["optim"]["max_epochs"], primary_metric, score),
                *(" (best)" if improved else "", self._progress.time_left(self.step)),
            )

    def _mean_loss(self) -> float:
        return self.state.loss_sum / max(self.state.loss_count, 1)

    def _end_step(self) -> None:
        self.scheduler.move_to(self.step)
        if self._progress is not None:
            self._progress.update(self.step, f"loss {self._mean_loss():.4g}" if self.state.loss_count else "")
        overdue = time.monotonic() - self._saved_at > CHECKPOINT_SECONDS
        stop, overdue_anywhere = largest([self.stop_request.signal_number, overdue], self.device)
        if stop:
            raise Stopped(stop)
        every = self.config["optim"].get("checkpoint_every", self.config["optim"]["eval_every"])
        if overdue_anywhere or self.step % (self.state.steps_per_epoch if every == -1 else every) == 0:
            self.write(LATEST, training_state=True)
            self._saved_at = time.monotonic()


def _finite_or_zero(prediction: Tensor) -> Tensor:
    """Spares the user fairchem's warning; `_require_finite` stops the run straight after."""
    return torch.nan_to_num(prediction, 0.0, 0.0, 0.0)


def _suspects(out: dict[str, Tensor], batch: Data, targets: dict[str, Any]) -> list[str]:
    """The systems with a non-finite prediction or label; all of the batch if only the loss overflowed."""
    systems: set[int] = set()
    for name, target in targets.items():
        rows = (~(out[name] - batch[name].view_as(out[name])).isfinite().all(1)).nonzero().view(-1)
        systems.update((batch.batch[rows] if target["level"] == "atom" else rows).tolist())
    return [name for number, name in enumerate(system_ids(batch)) if number in systems or not systems]
