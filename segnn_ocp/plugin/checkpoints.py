"""The trainer's checkpoints: atomic, complete enough for an exact resume, and safe to load."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from fairchem.core.common import distutils
from fairchem.core.modules.normalization.normalizer import create_normalizer

from ..atoms.predictor import ElementWatch
from ..atoms.structure import MAX_ATOMIC_NUMBER
from ..errors import UserError
from ..storage.checkpoint import Checkpoint, load_inference_weights, read_checkpoint, write_checkpoint
from .collective import from_all_ranks, on_master
from .evaluation import EvaluatingTrainer
from .run_state import RunState, random_state, set_random_state

LATEST, BEST = "checkpoint.pt", "best_checkpoint.pt"


class CheckpointingTrainer(EvaluatingTrainer):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.seen_elements = torch.zeros(MAX_ATOMIC_NUMBER + 1, dtype=torch.bool, device=self.device)
        self.seen_relaxed_positions = torch.tensor(False, device=self.device)

    def checkpoint_path(self, name: str) -> Path:
        return Path(self.config["cmd"]["checkpoint_dir"], name)

    def write(self, name: str, training_state: bool, metrics: dict | None = None) -> None:
        """Every rank must call this. Without the training state, the weights saved are the averaged ones."""
        if self.is_debug:
            return
        if not torch.stack([p.isfinite().all() for p in self.model.parameters()]).all():
            raise UserError(f"the weights are not finite after step {self.step}. {self.divergence_advice()}")
        per_rank = from_all_ranks((self.seen_elements.nonzero().view(-1).tolist(), random_state(self.device)))
        self.state.elements = sorted({z for elements, _ in per_rank for z in elements}.union(self.state.elements))
        self.state.learned_positions |= any(from_all_ranks(bool(self.seen_relaxed_positions)))
        state = replace(self.state, random_states=[states for _, states in per_rank] if training_state else [])
        checkpoint = {
            "normalizers": {name: normalizer.state_dict() for name, normalizer in self.normalizers.items()},
            "elementrefs": {},
            # fairchem records the task's name here, but its calculator looks up a trainer by it.
            "config": {**self.config, "trainer": "segnn"},
            "val_metrics": metrics,
            "amp": self.scaler.state_dict() if self.scaler else None,
            "segnn_ocp": asdict(state),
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
            self._write(name, checkpoint)
        else:
            with self.averaged_weights():
                self._write(name, checkpoint)

    def _write(self, name: str, checkpoint: Checkpoint) -> None:
        checkpoint["state_dict"] = self._unwrapped_model.state_dict()
        on_master(lambda: write_checkpoint(self.checkpoint_path(name), checkpoint))

    def divergence_advice(self) -> str:
        latest = self.checkpoint_path(LATEST)
        kept = f" The last good checkpoint is {latest}." if latest.exists() else ""
        return f"Check the data, lower optim.lr_initial or set optim.clip_grad_norm.{kept}"

    def load_checkpoint(
        self, checkpoint_path: str, checkpoint: Checkpoint | None = None, inference_only: bool = False
    ) -> None:
        """Resume if the checkpoint has a training state and there is training to do; else take its weights."""
        checkpoint = checkpoint or read_checkpoint(checkpoint_path)
        if inference_only or "optimizer" not in checkpoint or self.train_loader is None:
            self.load_weights(checkpoint)
        else:
            self._resume(checkpoint)

    def load_weights(self, checkpoint: Checkpoint) -> None:
        """Weights, normaliser and known elements; the optimiser and the schedule start afresh."""
        load_inference_weights(self._unwrapped_model, checkpoint)
        if self.ema:
            self.ema.shadow_params = [p.detach().clone() for p in self.model.parameters() if p.requires_grad]
        states = checkpoint["normalizers"].items()
        self.normalizers = {name: create_normalizer(state_dict=state).to(self.device) for name, state in states}
        saved = RunState(**checkpoint.get("segnn_ocp", {}))
        self.state.elements, self.state.learned_positions = saved.elements, saved.learned_positions
        self.state.medians = self.state.medians or saved.medians
        if getattr(self, "train_loader", None) is None:
            self.element_watch = ElementWatch(saved.elements)

    def _resume(self, checkpoint: Checkpoint) -> None:
        ema, steps_per_epoch = self.ema, len(self.train_loader)
        self.load_weights(checkpoint)
        settings = [{k: v for k, v in group.items() if k != "params"} for group in self.optimizer.param_groups]
        super().load_checkpoint("", {**checkpoint, "scheduler": None})
        self.ema = ema  # fairchem drops it if the checkpoint has none
        for group, configured in zip(self.optimizer.param_groups, settings, strict=True):
            group.update(configured)
        if "segnn_ocp" in checkpoint:
            self.state = RunState(**checkpoint["segnn_ocp"])
        if self.state.steps_per_epoch != steps_per_epoch:  # another batch size or rank count
            self.step = round(self.epoch * steps_per_epoch)
            self.state.steps_per_epoch = steps_per_epoch
        if len(self.state.random_states) == distutils.get_world_size():
            set_random_state(self.state.random_states[distutils.get_rank()], self.device)
        self.scheduler.move_to(self.step)
