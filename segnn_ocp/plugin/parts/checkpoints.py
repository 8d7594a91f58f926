"""The trainer's checkpoints: atomic, complete enough for an exact resume, and safe to load."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from ...config.resuming import report_changes
from ...config.schedule import Schedule
from ...config.schema import Optim
from ...errors import UserError
from ...inference.flags import both_domains
from ...storage.checkpoint import BEST, LATEST, Checkpoint, load_inference_weights, write_checkpoint
from ...structures.structure import MAX_ATOMIC_NUMBER
from ...training.collective import from_all_ranks, on_master, rank, world_size
from ...training.run_state import RunState, random_state, set_random_state
from .scaling import use_checkpoints

if TYPE_CHECKING:
    from ..trainer import SEGNNTrainer

__all__ = ["BEST", "LATEST", "Checkpoints"]


class Checkpoints:
    def __init__(self, trainer: "SEGNNTrainer") -> None:
        self.trainer = trainer
        self.seen_elements = torch.zeros(
            MAX_ATOMIC_NUMBER + 1, dtype=torch.bool, device=trainer.device
        )
        self.seen_relaxed_positions = torch.zeros((), dtype=torch.bool, device=trainer.device)

    def path(self, name: str) -> Path:
        return Path(self.trainer.config["cmd"]["checkpoint_dir"], name)

    def divergence_advice(self) -> str:
        kept = (
            f" The last good checkpoint is {self.path(LATEST)}."
            if self.path(LATEST).exists()
            else ""
        )
        return f"Check the data, lower optim.lr_initial or set optim.clip_grad_norm.{kept}"

    def write(self, name: str, training_state: bool, metrics: dict | None = None) -> None:
        """Every rank must call this.

        Without the training state, the weights saved are the averaged ones.
        """
        t = self.trainer
        if t.is_debug:
            return
        if not torch.stack([p.isfinite().all() for p in t.model.parameters()]).all():
            raise UserError(
                f"the weights are not finite after step {t.step}. {self.divergence_advice()}"
            )
        per_rank = from_all_ranks(
            (self.seen_elements.nonzero().view(-1).tolist(), random_state(t.device))
        )
        t.state.elements = sorted(
            {z for elements, _ in per_rank for z in elements}.union(t.state.elements)
        )
        t.state.learned_positions |= any(from_all_ranks(bool(self.seen_relaxed_positions)))
        state = replace(
            t.state, random_states=[states for _, states in per_rank] if training_state else []
        )
        checkpoint = {
            "normalizers": {
                name: normalizer.state_dict() for name, normalizer in t.normalizers.items()
            },
            "elementrefs": {
                name: references.state_dict() for name, references in t.elementrefs.items()
            },
            "config": self._config(),
            "val_metrics": metrics,
            "amp": t.scaler.state_dict() if t.scaler else None,
            "segnn_ocp": asdict(state),
        }
        if training_state:
            checkpoint.update(
                epoch=t.epoch,
                step=t.step,
                optimizer=t.optimizer.state_dict(),
                scheduler=None,
                ema=t.ema.state_dict() if t.ema else None,
                best_val_metric=t.best_val_metric,
                primary_metric=t.primary_metric,
            )
        with t.averaged_weights(not training_state):
            checkpoint["state_dict"] = t._unwrapped_model.state_dict()
            on_master(lambda: write_checkpoint(self.path(name), checkpoint))

    def _config(self) -> dict:
        # fairchem records the task's name as the trainer, but its calculator looks up a trainer by
        # it.
        return {**self.trainer.config, "optim": self.trainer.optim, "trainer": "segnn"}

    def load_weights(self, checkpoint: Checkpoint) -> None:
        """Weights, scaling and known elements; the optimiser and the schedule stay as they are."""
        t = self.trainer
        load_inference_weights(t._unwrapped_model, checkpoint)
        if t.ema:
            t.ema.shadow_params = [p.detach().clone() for p in t.ema._get_parameters(None)]
        use_checkpoints(t, checkpoint)
        saved = RunState(**checkpoint.get("segnn_ocp", {}))
        if checkpoint["config"]["model"].get("one_way") and not t.config["model"].get("one_way"):
            # with other messages it no longer knows its old data, which must therefore be flagged
            return
        t.state.elements = saved.elements
        t.state.learned_positions = saved.learned_positions
        t.state.start_heights = saved.start_heights | t.state.start_heights
        t.state.domain = both_domains(t.state.domain, saved.domain)
        t.state.medians = t.state.medians or saved.medians
        t.state.compositions = t.state.compositions or saved.compositions

    def resume(self, checkpoint: Checkpoint) -> None:
        t = self.trainer
        defaults = {name: field.default for name, field in Optim.model_fields.items()}
        keeps_state = report_changes(
            checkpoint["config"], self._config(), defaults | {"schedule": Schedule().model_dump()}
        )
        self.load_weights(checkpoint)
        # the weights themselves, not their average
        t._unwrapped_model.load_state_dict(checkpoint["state_dict"])
        if t.ema and checkpoint.get("ema"):
            t.ema.load_state_dict({**checkpoint["ema"], "decay": t.ema.decay})
        if keeps_state:  # under the configured rates
            t.optimizer.load_state_dict(
                {**t.optimizer.state_dict(), "state": checkpoint["optimizer"]["state"]}
            )
        if t.scaler and checkpoint["amp"]:
            t.scaler.load_state_dict(checkpoint["amp"])
        t.epoch = checkpoint["epoch"]
        t.step = checkpoint["step"]
        t.best_val_metric = checkpoint["best_val_metric"]
        t.primary_metric = checkpoint["primary_metric"]
        steps_per_epoch = t.state.steps_per_epoch
        if "segnn_ocp" in checkpoint:
            present = {name: getattr(t.state, name) for name in ("data", "start_heights", "domain")}
            t.state = replace(RunState(**checkpoint["segnn_ocp"]), **present)
        if t.state.steps_per_epoch != steps_per_epoch:  # another batch size or rank count
            t.step = round(t.epoch * steps_per_epoch)
            t.state.steps_per_epoch = steps_per_epoch
        if len(t.state.random_states) == world_size():
            set_random_state(t.state.random_states[rank()], t.device)
