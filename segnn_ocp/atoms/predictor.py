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
from .memory import explaining_memory
from .model import AtomsSEGNN
from .neighbors import check_geometry
from .noisy_nodes import moving_atoms
from .roles import Selection
from .structure import MAX_ATOMIC_NUMBER, Structure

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
        try:
            with torch.random.fork_rng(devices=[]):  # loading must not shift the caller's random numbers
                self.model = AtomsSEGNN(**{**settings, "compile": False}).float()  # whatever the default
        except (TypeError, ValueError) as error:
            raise UserError(f"{path} has model settings that this version cannot use: {one_line(error)}") from error
        load_inference_weights(self.model, checkpoint)
        self.model.to(device).eval()
        normalizer = checkpoint["normalizers"].get(self.model.target, {"mean": 0.0, "rmsd": 1.0})
        self.mean, self.scale = float(normalizer["mean"]), float(normalizer["rmsd"])
        self.references = np.zeros(MAX_ATOMIC_NUMBER + 1)
        if saved := (checkpoint.get("elementrefs") or {}).get(self.model.target):
            values = saved["element_references"].numpy()[: len(self.references)]
            self.references[: len(values)] = values
        training = checkpoint.get("segnn_ocp", {})
        self.elements = ElementWatch(training.get("elements", self.references.nonzero()[0].tolist()))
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
        self._rules = list(dict.fromkeys(member.model.input_rule for member in self._members))
        self.predicts_positions = all(member.learned_positions for member in self._members)

    def check(self, structure: Structure, adsorbate: Selection | None = None, trust_tags: bool = False) -> None:
        """Raise now what would otherwise end the structure's whole batch."""
        check_geometry(structure)
        for rule in self._rules:
            rule.check(rule.with_roles(structure, adsorbate, trust_tags))

    def predict(
        self,
        structures: Iterable[Structure],
        batch_atoms: int = BATCH_ATOMS,
        adsorbate: Selection | None = None,
        trust_tags: bool = False,
    ) -> Iterator[Prediction]:
        """Stream predictions in input order. Their structures have the roles that were used."""
        pending: list[Structure] = []
        atoms = 0
        for structure in structures:
            if pending and atoms + len(structure.numbers) > batch_atoms:
                yield from self._predict_batch(pending, adsorbate, trust_tags)
                pending, atoms = [], 0
            pending.append(structure)
            atoms += len(structure.numbers)
        if pending:
            yield from self._predict_batch(pending, adsorbate, trust_tags)

    @torch.no_grad()
    def _predict_batch(self, given: list[Structure], adsorbate: Selection | None, trust_tags: bool) -> list[Prediction]:
        with_roles = {rule: [rule.with_roles(s, adsorbate, trust_tags) for s in given] for rule in self._rules}
        batches = {rule: collate(structures, rule) for rule, structures in with_roles.items()}
        structures = with_roles[max(self._rules, key=lambda rule: rule.needs_tags)]
        values, moves = [], []
        for member in self._members:
            for s in structures:
                member.elements.check(s.numbers.tolist(), f"{s.source}, record {s.index}")
            with explaining_memory(lambda: _describe(structures), "Lower --batch-atoms, or try --device cpu."):
                out = member.model({name: t.to(self.device) for name, t in batches[member.model.input_rule].items()})
            offsets = member.mean + np.array([member.references[s.numbers].sum() for s in structures])
            values.append(out[self.target].cpu().double().numpy() * member.scale + offsets)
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


def _describe(structures: list[Structure]) -> str:
    first, atoms = structures[0], sum(len(s.numbers) for s in structures)
    return f"a batch of {len(structures)} systems with {atoms:,} atoms, from {first.source}, record {first.index}"


def _device(name: str | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"cannot use device {name!r}: {one_line(error)}") from error
