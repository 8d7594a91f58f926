"""A stream of structures becomes a stream of predictions, batch by batch."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch

from ..console import is_command
from ..errors import UserError
from ..models.loading import ModelSource, load
from ..models.targets import Target
from ..structures.batch import Batch
from ..structures.neighbors import check_geometry
from ..structures.roles import Selection
from ..structures.seats.report import Seated, seated_molecules
from ..structures.skin import SkinnedSearch
from ..structures.structure import ADSORBATE, Structure
from ..trust.extrapolation import GRADES, Grading, flag_for
from ..trust.flags import joined
from ..trust.judging import Trust
from ..trust.molecules import molecule_flags
from ..trust.scene import Scene, scenes_of
from .gases import References
from .memory import explaining_memory
from .native_potential import NativePotential
from .threads import ThreadCount

log = logging.getLogger(__name__)

BATCH_ATOMS = 2_000
_LARGEST_FLOAT32 = np.finfo(np.float32).max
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
        device: str | torch.device | None = None,
        dtype: str | torch.dtype | None = None,
        *,
        trust: bool = True,
        references: Sequence[str] = (),
        native: bool = False,
    ) -> None:
        """Without `trust` there are no intervals, grades and flags, which saves time.

        `references` are gases that take the place of a shipped model's usual ones. With `native`,
        a potential is computed in C++ where that is possible, which is for work of many steps.
        """
        self.references = References(references)
        self.model = load(checkpoints, device, dtype).requires_grad_(False)
        self.members = list(self.model.members)
        self.targets = self.model.targets
        self.device = next(self.model.parameters()).device
        self.target = _main_target(self.targets)
        self.has_forces = "forces" in self.targets
        self.has_stress = "stress" in self.targets
        any_pools = any(member.network.pools for member in self.members)
        self.has_energies = self.has_forces and not any_pools
        self.predicts_positions = self.model.predicts_positions
        # A caller's own script keeps the threads that it has set.
        self._threads = ThreadCount() if is_command() else None
        self.search = SkinnedSearch(0)
        self._wants_native = native and self.has_forces
        self.grading = Grading.of(self.members) if trust and self.has_forces else None
        all_know_their_data = all(member.training_data.get("domain") for member in self.members)
        self.has_trust = trust and all_know_their_data
        self._trust = Trust(self.members) if self.has_trust else None
        self.flags_molecules = trust and all(m.training_data.get("molecules") for m in self.members)
        self.is_calibrated = bool(self._trust and self._trust.is_calibrated)
        self._leaves_atoms_out = any(member.model.is_around_adsorbate for member in self.members)
        self._all_cards = [member.training_data.get("card", {}) for member in self.members]
        # Of models of adsorption energies.
        self.cards: list[dict[str, Any]] = [
            card if self.target == "energy" else {} for card in self._all_cards
        ]
        if references and not all(self.cards):
            raise UserError(
                "--reference needs a shipped model of metals; others keep their labels' references."
            )
        rules = self.model.rules
        self._graph_with_seats = next((k for k, rule in enumerate(rules) if rule.has_seats), None)
        self.sees_only_sites = all(rule.has_seats for rule in rules)
        self.shares_supports = all(rule.one_way for rule in rules)

    @cached_property
    def native(self) -> NativePotential | None:
        return NativePotential.of(self.model) if self._wants_native else None

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own native step."""
        return {name: value for name, value in vars(self).items() if name != "native"}

    @property
    def is_ensemble(self) -> bool:
        return len(self.members) > 1

    def is_per_atom(self, result: str) -> bool:
        target = self.targets.get(result.removesuffix("_spread"))
        if target is not None:
            return target.level == "atom"
        return result not in ("uncertainty", "flags", "disagreement")

    def say_references(self) -> None:
        """An energy means nothing without them. Only a shipped model knows its own."""
        for about in dict.fromkeys(card["about"] for card in self._all_cards if "about" in card):
            log.info("%s", about)
        has_water = "H2O" in self.references.gases
        example = " For OH, that is H2O + * -> OH* + 1/2 H2." if has_water else ""
        for name in dict.fromkeys(card.get("name", "metals-1") for card in self.cards if card):
            log.info(
                "%s gives BEEF-vdW energies, relative to the bare surface and to %s.%s",
                name,
                self.references,
                example,
            )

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
        for batch in _in_batches(structures, batch_atoms):
            if self._threads:
                self._threads.adjust()
            if features or not self.native:
                yield from self._predict_batch(batch, adsorbate, trust_tags, features)
                continue
            for structure in batch:
                if adsorbate or trust_tags:
                    structure = self.model.rules[0].with_roles(structure, adsorbate, trust_tags)
                results = self.native.results(structure, self.search)
                self._check_finite(structure, results)
                yield self._prediction(structure, results)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predict_batch(
        self, given: list[Structure], adsorbate: Selection | None, trust_tags: bool, features: bool
    ) -> list[Prediction]:
        trust_needs_them = self._trust and self._trust.needs_features
        needs_features = bool(features or self.grading or trust_needs_them)
        remedy = "Lower --batch-atoms, or try --device cpu."
        with explaining_memory(lambda: _describe(given), remedy):
            structures, batch = self.model.prepare(
                given, adsorbate, trust_tags, self.search, share_supports=not features
            )
            scenes = self._look_at(structures)
            tensors = self.model(batch, needs_features)
            if self._trust and not (features or self._trust.reads_features):
                tensors.pop("features", None)  # by far the largest
            outputs = {name: tensor.cpu().double().numpy() for name, tensor in tensors.items()}
        seats = self._seats_in(batch)
        predictions = []
        for row, results in enumerate(self._by_structure(outputs, structures)):
            structure = structures[row]
            self._check_finite(structure, results)
            _put_in_ase_form(structure, results)
            if all(self.cards):
                adsorbate_numbers = structure.numbers[structure.tags == ADSORBATE]
                results["energy"] += self.references.shift(adsorbate_numbers)
            disagreement = results.pop("disagreement", 0.0)
            if self._trust:
                results |= self._trust.of(
                    structure, scenes[row], results.get("features"), seats[row], disagreement
                )
            if self.flags_molecules:
                training_data = [member.training_data for member in self.members]
                results["flags"] = joined(molecule_flags(structure, training_data))
            coordination = results.pop("coordination", None)
            if self.grading:
                known = structure.numbers, results["features"], coordination
                results[GRADES] = self.grading.grades(*known)
            if not features:
                results.pop("features", None)
            predictions.append(self._prediction(structure, results))
        return predictions

    def _seats_in(self, batch: Batch) -> Sequence[Seated | None]:
        if self._graph_with_seats is None or not self._trust:
            return [None] * batch.system_count
        return seated_molecules(batch.with_graph(self._graph_with_seats))

    def _look_at(self, structures: list[Structure]) -> list[Scene]:
        """The scenes, if they are needed.

        In any case it refuses atoms on top of each other, which the graph may have left out.
        """
        if self._trust:
            return scenes_of(structures)
        if self._leaves_atoms_out:
            for structure in structures:
                check_geometry(structure)
        return []

    def _by_structure(
        self, outputs: dict[str, np.ndarray], structures: list[Structure]
    ) -> Iterator[dict[str, Any]]:
        first_atom = 0
        for row, structure in enumerate(structures):
            atoms = slice(first_atom, first_atom + len(structure.numbers))
            results: dict[str, Any] = {}
            for name, values in outputs.items():
                value = values[atoms] if self.is_per_atom(name) else values[row]
                results[name] = value if value.ndim else float(value)
            yield results
            first_atom = atoms.stop

    def _check_finite(self, structure: Structure, results: dict[str, Any]) -> None:
        values = (results[name] for name in self.targets if name in results)
        if not all(np.abs(value).max() < _LARGEST_FLOAT32 for value in values):
            raise structure.error(
                "the prediction is not finite; is the checkpoint from a run that diverged?"
            )

    def _prediction(self, structure: Structure, results: dict[str, Any]) -> Prediction:
        if GRADES in results:
            results["flags"] = flag_for(results[GRADES])
        return Prediction(
            structure,
            value=results[self.target] if self.target else np.nan,
            spread=results.get(f"{self.target}_spread", 0.0),
            relaxed_positions=results.get("relaxed_positions"),
            forces=results.get("forces"),
            stress=results.get("stress"),
            energies=results.get("energies"),
            features=results.get("features"),
            results=results,
        )


def _put_in_ase_form(structure: Structure, results: dict[str, Any]) -> None:
    if "displacement" in results:
        results["relaxed_positions"] = structure.positions + results.pop("displacement")
    if "stress" in results and structure.pbc.any() and np.linalg.det(structure.cell):
        results["stress"] = results["stress"][_VOIGT_ORDER]
    else:
        results.pop("stress", None)
    results.pop("stress_spread", None)


def _main_target(targets: Mapping[str, Target]) -> str | None:
    """The energy, or else the first scalar of a whole structure."""
    scalars = [name for name, target in targets.items() if target.is_one_number]
    if "energy" in scalars:
        return "energy"
    return scalars[0] if scalars else None


def _in_batches(structures: Iterable[Structure], most_atoms: int) -> Iterator[list[Structure]]:
    """A structure with more atoms than that is a batch of its own."""
    batch: list[Structure] = []
    atom_count = 0
    for structure in structures:
        if batch and atom_count + len(structure.numbers) > most_atoms:
            yield batch
            batch = []
            atom_count = 0
        batch.append(structure)
        atom_count += len(structure.numbers)
    if batch:
        yield batch


def _describe(structures: list[Structure]) -> str:
    first = structures[0]
    atom_count = sum(len(structure.numbers) for structure in structures)
    return (
        f"a batch of {len(structures)} systems with {atom_count:,} atoms, "
        f"from {first.source}, record {first.index}"
    )
