"""Predictions from checkpoints, without fairchem."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols

from ..errors import DataWarning, UserError, one_line
from ..storage.checkpoint import load_inference_weights, read_checkpoint
from .batch import collate
from .model import AtomsSEGNN
from .noisy_nodes import moving_atoms
from .structure import Structure

BATCH_ATOMS = 2_000


class Prediction(NamedTuple):
    structure: Structure
    value: float  # the mean over the checkpoints, in the labels' unit
    spread: float  # their sample standard deviation; 0 for one
    relaxed_positions: np.ndarray | None


class ElementWatch:
    """Warns once about each element that training never saw."""

    def __init__(self, seen: Iterable[int]) -> None:
        self.known = set(seen)

    def check(self, numbers: Iterable[int], where: str) -> None:
        if self.known and (unseen := sorted(set(numbers) - self.known)):
            self.known.update(unseen)
            names = ", ".join(chemical_symbols[z] for z in unseen)
            message = f"{where}: {names} never occurred in training, so predictions with it are unreliable."
            warnings.warn(message, DataWarning, stacklevel=2)


class _Member:
    def __init__(self, path: str | Path, device: torch.device) -> None:
        checkpoint = read_checkpoint(path)
        settings = dict(checkpoint["config"]["model"])
        if (name := settings.pop("name", None)) != "segnn":
            raise UserError(
                f"{path} holds a {name!r} model, not a 'segnn' for atoms; use --mode predict with its config."
            )
        if checkpoint.get("elementrefs"):
            raise UserError(f"{path} uses fairchem's element references; load it with OCPCalculator.")
        try:
            with torch.random.fork_rng(devices=[]):  # loading must not shift the caller's random numbers
                self.model = AtomsSEGNN(**{**settings, "compile": False})
        except (TypeError, ValueError) as error:
            raise UserError(f"{path} has model settings that this version cannot use: {one_line(error)}") from error
        load_inference_weights(self.model, checkpoint)
        self.model.to(device).eval()
        normalizer = checkpoint["normalizers"].get(self.model.target, {"mean": 0.0, "rmsd": 1.0})
        self.mean, self.scale = float(normalizer["mean"]), float(normalizer["rmsd"])
        training = checkpoint.get("segnn_ocp", {})
        self.elements = ElementWatch(training.get("elements", []))
        self.learned_positions = bool(training.get("learned_positions"))


class Predictor:
    """One checkpoint, or several as an ensemble."""

    def __init__(self, checkpoints: Sequence[str | Path], device: str | None = None) -> None:
        self.device = _device(device)
        self._members = [_Member(path, self.device) for path in checkpoints]
        targets = {member.model.target for member in self._members}
        if len(targets) != 1:
            raise UserError(f"give checkpoints that predict one and the same target, not {sorted(targets)}.")
        self.target = targets.pop()
        self.predicts_positions = all(member.learned_positions for member in self._members)

    def predict(self, structures: Iterable[Structure], batch_atoms: int = BATCH_ATOMS) -> Iterator[Prediction]:
        """Stream predictions in input order."""
        pending: list[Structure] = []
        atoms = 0
        for structure in structures:
            if pending and atoms + len(structure.numbers) > batch_atoms:
                yield from self._predict_batch(pending)
                pending, atoms = [], 0
            pending.append(structure)
            atoms += len(structure.numbers)
        if pending:
            yield from self._predict_batch(pending)

    @torch.no_grad()
    def _predict_batch(self, structures: list[Structure]) -> list[Prediction]:
        batches = {rule: collate(structures, rule) for rule in {member.model.input_rule for member in self._members}}
        values, moves = [], []
        for member in self._members:
            for s in structures:
                member.elements.check(s.numbers.tolist(), f"{s.source}, record {s.index}")
            out = member.model({name: t.to(self.device) for name, t in batches[member.model.input_rule].items()})
            values.append(out[self.target].cpu().double().numpy() * member.scale + member.mean)
            if self.predicts_positions:
                moves.append(out["displacement"].cpu().numpy())
        means, spreads = np.mean(values, 0), np.std(values, 0, ddof=int(len(values) > 1))
        for structure, value in zip(structures, means, strict=True):
            if not abs(value) < np.finfo(np.float32).max:
                raise structure.error("the prediction is not finite; is the checkpoint from a run that diverged?")
        relaxed: Sequence[np.ndarray | None] = [None] * len(structures)
        if moves:
            parts = np.split(np.mean(moves, 0), np.cumsum([len(s.numbers) for s in structures])[:-1])
            relaxed = [s.positions + p * moving_atoms(s)[:, None] for s, p in zip(structures, parts, strict=True)]
        return [Prediction(*row) for row in zip(structures, means.tolist(), spreads.tolist(), relaxed, strict=True)]


def _device(name: str | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"cannot use device {name!r}: {one_line(error)}") from error
