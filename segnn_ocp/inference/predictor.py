"""A stream of structures becomes a stream of predictions, batch by batch."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch

from ..models.loading import ModelSource, load
from ..structures.neighbors import Search, check_geometry, find_neighbors
from ..structures.roles import Selection
from ..structures.structure import Structure
from ..trust.judging import Trust
from ..trust.scene import scene_of
from .memory import explaining_memory

log = logging.getLogger(__name__)

BATCH_ATOMS = 2_000
_VOIGT_ORDER = [0, 4, 8, 5, 2, 1]  # xx, yy, zz, yz, xz and xy of a flattened matrix


class Prediction(NamedTuple):
    structure: Structure
    # of the predictor's `target`, as the mean over the checkpoints; NaN if it has none
    value: float
    spread: float  # their sample standard deviation; 0 for one
    relaxed_positions: np.ndarray | None
    forces: np.ndarray | None = None  # [atoms, 3], eV/Å
    # in ASE's order and sign, eV/Å³; None if the structure has no volume
    stress: np.ndarray | None = None
    energies: np.ndarray | None = None  # [atoms], of a force model; they sum to `value`
    # [atoms, irreps_hidden.dim], of each checkpoint side by side
    features: np.ndarray | None = None
    # all of these and every other target, under their own names
    results: Mapping[str, Any] = MappingProxyType({})


class Predictor:
    """One model, or several as an ensemble."""

    def __init__(
        self,
        checkpoints: ModelSource,
        device: str | None = None,
        dtype: str | None = None,
        *,
        trust: bool = True,
    ) -> None:
        """Without `trust` there are no intervals and flags, which saves time."""
        self.model = load(checkpoints, device, dtype).requires_grad_(False)
        self.members = list(self.model.members)
        self.targets = self.model.targets
        self.device = next(self.model.parameters()).device
        scalars = [
            name
            for name, kind in self.targets.items()
            if kind.level == "system" and kind.type == "scalar"
        ]
        self.target = "energy" if "energy" in scalars else next(iter(scalars), None)
        self.has_forces = "forces" in self.targets
        self.has_stress = "stress" in self.targets
        self.has_energies = self.has_forces and not any(
            member.network.pools for member in self.members
        )
        self.predicts_positions = self.model.predicts_positions
        self.search: Search = find_neighbors
        self.has_trust = trust and all(
            member.training_data.get("domain") for member in self.members
        )
        self._trust = Trust(self.members) if self.has_trust else None
        self._leaves_atoms_out = any(member.model.is_around_adsorbate for member in self.members)

    @property
    def is_ensemble(self) -> bool:
        return len(self.members) > 1

    def is_per_atom(self, result: str) -> bool:
        target = self.targets.get(result.removesuffix("_spread"))
        return result not in ("uncertainty", "flags") if target is None else target.level == "atom"

    def say_references(self) -> None:
        """An energy means nothing without them. Only a shipped model knows its own."""
        for line in dict.fromkeys(
            member.training_data.get("card", {}).get("references") for member in self.members
        ):
            if line:
                log.info("%s", line)

    def check(
        self, structure: Structure, adsorbate: Selection | None = None, trust_tags: bool = False
    ) -> None:
        """Raise now what would otherwise end the structure's whole batch."""
        check_geometry(structure)
        for rule in self.model.rules:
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
                pending = []
                atoms = 0
            pending.append(structure)
            atoms += len(structure.numbers)
        if pending:
            yield from self._predict_batch(pending, adsorbate, trust_tags, features)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predict_batch(
        self, given: list[Structure], adsorbate: Selection | None, trust_tags: bool, features: bool
    ) -> list[Prediction]:
        with explaining_memory(
            lambda: _describe(given), "Lower --batch-atoms, or try --device cpu."
        ):
            structures, batch = self.model.prepare(
                given, adsorbate, trust_tags, self.search, not features
            )
            # Either refuses atoms on top of each other, where the graph leaves them out.
            scenes = list(map(scene_of, structures)) if self._trust else []
            for structure in structures if self._leaves_atoms_out and not self._trust else ():
                check_geometry(structure)
            tensors = self.model(batch, features or bool(self._trust and self._trust.is_calibrated))
            outputs = {name: tensor.cpu().double().numpy() for name, tensor in tensors.items()}
        predictions = []
        first_atom = 0
        for row, structure in enumerate(structures):
            atoms = slice(first_atom, first_atom + len(structure.numbers))
            own = {
                name: values[atoms if self.is_per_atom(name) else row]
                for name, values in outputs.items()
            }
            own_features = own.get("features") if features else own.pop("features", None)
            prediction = self._prediction(structure, own)
            if self._trust:
                judged = self._trust.of(structure, scenes[row], own_features)
                prediction = prediction._replace(results={**prediction.results, **judged})
            predictions.append(prediction)
            first_atom = atoms.stop
        return predictions

    def _prediction(self, structure: Structure, results: dict[str, Any]) -> Prediction:
        if not all(np.abs(results[name]).max() < np.finfo(np.float32).max for name in self.targets):
            raise structure.error(
                "the prediction is not finite; is the checkpoint from a run that diverged?"
            )
        results = {name: value if value.ndim else float(value) for name, value in results.items()}
        if "displacement" in results:
            results["relaxed_positions"] = structure.positions + results.pop("displacement")
        if "stress" in results and structure.pbc.any() and np.linalg.det(structure.cell):
            results["stress"] = results["stress"][_VOIGT_ORDER]
        else:
            results.pop("stress", None)
        results.pop("stress_spread", None)
        arrays = {
            name: results.get(name)
            for name in ("relaxed_positions", "forces", "stress", "energies", "features")
        }
        value = results.get(str(self.target), np.nan)
        spread = results.get(f"{self.target}_spread", 0.0)
        return Prediction(structure, value, spread, **arrays, results=results)


def _describe(structures: list[Structure]) -> str:
    first = structures[0]
    atoms = sum(len(s.numbers) for s in structures)
    return (
        f"a batch of {len(structures)} systems with {atoms:,} atoms, from {first.source}, record "
        f"{first.index}"
    )
