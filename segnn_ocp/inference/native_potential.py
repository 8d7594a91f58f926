"""A potential, or an ensemble of them, computed by the native step instead of by torch."""

import logging
from typing import Any

import numpy as np
import torch

from ..models.trained import Model, TrainedModule, warn_of_contact
from ..native.compiling import BuildError
from ..native.coverage import why_not_covered
from ..native.step import NativeStep, StepResults, library_for
from ..structures.neighbors import MIN_DISTANCE, Neighbors, find_neighbors
from ..structures.skin import SkinnedSearch
from ..structures.structure import Structure
from ..trust.extrapolation import GRADES

log = logging.getLogger(__name__)

_ASE_ORDER = [0, 1, 2, 5, 4, 3]  # of a virial's components


class _Member:
    def __init__(self, trained: Model) -> None:
        self._trained = trained
        self._library = library_for(trained)
        self._step: Any = None
        self._numbers = np.zeros(0)
        self._candidates: Neighbors | None = None

    def compute(self, structure: Structure, search: SkinnedSearch) -> StepResults:
        rule = self._trained.model.input_rule
        rule.check(structure)
        candidates = search.candidates(structure, rule.cutoff or 0)
        if not np.array_equal(structure.numbers, self._numbers):
            self._take_elements(structure)
        if candidates is not self._candidates:
            self._step.set_up(self._numbers, candidates)
            self._candidates = candidates
        results = self._step(structure, torch.get_num_threads())
        if results.shortest_distance < MIN_DISTANCE:
            find_neighbors(structure, rule.cutoff)  # which names the two atoms in its error
        if results.contact:
            warn_of_contact(structure, structure.numbers[results.contact].tolist())
        return results

    def _take_elements(self, structure: Structure) -> None:
        """The step gets the weights of only those elements that have occurred, which is quicker."""
        self._trained.warn_if_unfamiliar(structure)
        earlier = self._step.elements if self._step else []
        elements = sorted({*earlier, *structure.numbers.tolist()})
        if elements != earlier:
            self._step = NativeStep(self._library, self._trained, elements)
        self._numbers = structure.numbers.copy()
        self._candidates = None


class NativePotential:
    def __init__(self, model: TrainedModule) -> None:
        self._members = [_Member(member) for member in model.members]

    @classmethod
    def of(cls, model: TrainedModule) -> "NativePotential | None":
        """None, with a line that says why, if torch has to compute this model."""
        reason = _why_not(model)
        if not reason:
            try:
                return cls(model)
            except BuildError as error:
                reason = str(error).rstrip(".")
        log.warning("torch computes this potential, and not the native step: %s.", reason)
        return None

    def results(self, structure: Structure, search: SkinnedSearch) -> dict[str, Any]:
        """With the names, units and order that `Predictor` gives them."""
        steps = [member.compute(structure, search) for member in self._members]
        by_member = [_in_ase_form(structure, step) for step in steps]
        results = by_member[0] if len(steps) == 1 else _of_ensemble(by_member)
        grades = [step.grades for step in steps if step.grades is not None]
        if len(grades) == len(steps):
            results[GRADES] = grades[0] if len(steps) == 1 else np.max(grades, axis=0)
        return results


def _why_not(model: TrainedModule) -> str:
    weight = next(model.parameters())
    if not weight.is_cpu:
        return f"it is for CPUs, and the device is {weight.device}"
    if weight.dtype != torch.float32:
        return f"it is for float32, and the dtype is {str(weight.dtype).removeprefix('torch.')}"
    return next(filter(None, map(why_not_covered, model.members)), "")


def _in_ase_form(structure: Structure, step: StepResults) -> dict[str, Any]:
    energy = float(step.energies.sum())
    results = {"energy": energy, "forces": step.forces, "energies": step.energies}
    if volume := structure.pbc.any() and abs(np.linalg.det(structure.cell)):
        results["stress"] = np.array(step.virial)[_ASE_ORDER] / -volume
    return results


def _of_ensemble(members: list[dict[str, Any]]) -> dict[str, Any]:
    stacked = {name: np.array([member[name] for member in members]) for name in members[0]}
    results = {name: values.mean(0) for name, values in stacked.items()}
    return results | {
        "energy": float(results["energy"]),
        "energy_spread": float(stacked["energy"].std(ddof=1)),
        "forces_spread": np.sqrt(stacked["forces"].var(0, ddof=1).sum(1)),
    }
