"""Predictions from checkpoints, without fairchem."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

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
    forces: np.ndarray | None = None  # [atoms, 3], eV/Å
    stress: np.ndarray | None = None  # in ASE's order and sign, eV/Å³; None if the structure has no volume
    energies: np.ndarray | None = None  # [atoms], of a force model; they sum to `value`
    features: np.ndarray | None = None  # [atoms, irreps_hidden.dim], of each checkpoint side by side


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


class TrainedModel:
    """A checkpoint's model, with what turns its output into physical units."""

    @torch.inference_mode(False)
    def __init__(
        self, path: str | Path, device: torch.device, dtype: torch.dtype = torch.float32, **changes: Any
    ) -> None:
        checkpoint = read_checkpoint(path)
        settings = dict(checkpoint["config"]["model"])
        if (name := settings.pop("name", None)) != "segnn":
            raise UserError(
                f"{path} holds a {name!r} model, not a 'segnn' for atoms; use --mode predict with its config."
            )
        try:
            with torch.random.fork_rng(devices=[]):  # loading must not shift the caller's random numbers
                self.model = AtomsSEGNN(**{**settings, "compile": False, **changes}).to(dtype)  # whatever the default
        except (TypeError, ValueError) as error:
            raise UserError(f"{path} has model settings that this version cannot use: {one_line(error)}") from error
        load_inference_weights(self.model, checkpoint)
        self.model.to(device).eval().requires_grad_(False)
        normalizers, target = checkpoint["normalizers"], self.model.target
        normalizer = normalizers.get(target, {"mean": 0.0, "rmsd": 1.0})
        self.mean, self.scale = float(normalizer["mean"]), float(normalizer["rmsd"])
        is_direct = self.model.forces == "direct"
        self.force_scale = float(normalizers.get("forces", {"rmsd": 1.0})["rmsd"]) if is_direct else self.scale
        self.references = np.zeros(MAX_ATOMIC_NUMBER + 1)
        if saved := (checkpoint.get("elementrefs") or {}).get(target):
            values = saved["element_references"].numpy()[: len(self.references)]
            self.references[: len(values)] = values
        self.training = checkpoint.get("segnn_ocp", {})
        self.seen_elements = self.training.get("elements", self.references.nonzero()[0].tolist())
        self.elements = ElementWatch(self.seen_elements)
        self.learned_positions = bool(self.training.get("learned_positions"))

    def outputs(self, batch: dict[str, Tensor], features: bool) -> dict[str, np.ndarray]:
        """In physical units and float64, under the names of `Prediction`."""
        raw = self.model(batch, True) if features else self.model(batch)
        out = {name: tensor.cpu().double().numpy() for name, tensor in raw.items()}
        sizes, references = batch["natoms"].cpu().numpy(), self.references[batch["atomic_numbers"].cpu().numpy()]
        starts, value, shares = np.cumsum(sizes) - sizes, out.pop(self.model.target), out.pop("energies", None)
        if self.model.forces and shares is not None:
            value = np.add.reduceat(shares, starts)  # a float32 sum would be noisy on large systems
            out["energies"] = shares * self.scale + references + np.repeat(self.mean / sizes, sizes)
        out["value"] = value * self.scale + self.mean + np.add.reduceat(references, starts)
        return out | {name: out[name] * self.force_scale for name in out.keys() & {"forces", "stress"}}


class Predictor:
    """One checkpoint, or several as an ensemble."""

    def __init__(self, checkpoints: Sequence[str | Path], device: str | None = None, dtype: str = "float32") -> None:
        if dtype not in ("float32", "float64"):
            raise UserError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
        self.device, self.dtype = _device(device), dtype
        self.members = [TrainedModel(path, self.device, getattr(torch, dtype)) for path in checkpoints]
        models = [member.model for member in self.members]
        targets = {model.target + " and forces" * bool(model.forces) for model in models}
        if len(targets) != 1:
            raise UserError(f"give checkpoints that predict one and the same target, not {sorted(targets)}.")
        self.target, self.has_forces = models[0].target, bool(models[0].forces)
        self.has_stress = all(model.forces == "gradient" for model in models)
        self.has_energies = self.has_forces and not any(model.network.pools for model in models)
        self._rules = list(dict.fromkeys(model.input_rule for model in models))
        self.predicts_positions = all(member.learned_positions for member in self.members)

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
        features: bool = False,
    ) -> Iterator[Prediction]:
        """Stream predictions in input order. Their structures have the roles that were used."""
        pending: list[Structure] = []
        atoms = 0
        for structure in structures:
            if pending and atoms + len(structure.numbers) > batch_atoms:
                yield from self._predict_batch(pending, adsorbate, trust_tags, features)
                pending, atoms = [], 0
            pending.append(structure)
            atoms += len(structure.numbers)
        if pending:
            yield from self._predict_batch(pending, adsorbate, trust_tags, features)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predict_batch(
        self, given: list[Structure], adsorbate: Selection | None, trust_tags: bool, features: bool
    ) -> list[Prediction]:
        with_roles = {rule: [rule.with_roles(s, adsorbate, trust_tags) for s in given] for rule in self._rules}
        batches = {rule: collate(structures, rule, self.dtype) for rule, structures in with_roles.items()}
        structures = with_roles[max(self._rules, key=lambda rule: rule.needs_tags)]
        outputs = []
        for member in self.members:
            for s in structures:
                member.elements.check(s.numbers.tolist(), f"{s.source}, record {s.index}")
            with explaining_memory(lambda: _describe(structures), "Lower --batch-atoms, or try --device cpu."):
                batch = {name: t.to(self.device) for name, t in batches[member.model.input_rule].items()}
                outputs.append(member.outputs(batch, features))
        shared = set.intersection(*map(set, outputs)) - {"features"}
        means = {name: np.mean([out[name] for out in outputs], 0) for name in shared}
        if features:
            means["features"] = np.concatenate([out["features"] for out in outputs], axis=1)
        spreads = np.std([out["value"] for out in outputs], 0, ddof=int(len(outputs) > 1))
        ends = np.cumsum([len(s.numbers) for s in structures])
        return [self._prediction(s, means, n, ends[n], float(spreads[n])) for n, s in enumerate(structures)]

    def _prediction(self, s: Structure, means: dict[str, np.ndarray], row: int, end: int, spread: float) -> Prediction:
        own = {name: means[name][end - len(s.numbers) : end] for name in means.keys() - {"value", "stress"}}
        if not (abs(means["value"][row]) < np.finfo(np.float32).max and np.isfinite(own.get("forces", 0)).all()):
            raise s.error("the prediction is not finite; is the checkpoint from a run that diverged?")
        moves = own.pop("displacement", None)
        relaxed = (
            s.positions + moves * moving_atoms(s)[:, None] if self.predicts_positions and moves is not None else None
        )
        if "stress" in means and s.pbc.any() and np.linalg.det(s.cell):
            own["stress"] = means["stress"][row, [0, 4, 8, 5, 2, 1]]
        return Prediction(s, float(means["value"][row]), spread, relaxed, **own)


def _describe(structures: list[Structure]) -> str:
    first, atoms = structures[0], sum(len(s.numbers) for s in structures)
    return f"a batch of {len(structures)} systems with {atoms:,} atoms, from {first.source}, record {first.index}"


def _device(name: str | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"cannot use device {name!r}: {one_line(error)}") from error
