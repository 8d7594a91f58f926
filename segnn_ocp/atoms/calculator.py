"""The ASE calculator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from ..errors import UserError, nearest
from .predictor import Predictor
from .roles import parse_selection
from .structure import Structure


class SEGNNCalculator(Calculator):
    """A force model gives the energy, forces, stress and per-atom energies of `atoms` as they stand.

    With an IS2RE model, `atoms.get_potential_energy()` is the energy, in eV, that `atoms` would relax to.

    With several checkpoints it is their mean, and `results["energy_spread"]` their standard deviation.
    With the relaxed-position head, `results["relaxed_positions"]` is set too.

    Args:
        checkpoint: a file, or several as an ensemble.
        device: such as `cpu` or `cuda:1`; by default a GPU if there is one.
        adsorbate: where the geometry leaves it open: elements (`"C,O"`), indices (`[36, 37]`) or `"last:2"`.
        trust_tags: take the atoms' tags as their roles, unchecked.
        disable_amp: as in fairchem's calculator; always true here.
        dtype: `float64` is slower, and exact enough for vibrations and tight relaxations.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy"]
    default_parameters: ClassVar[dict[str, Any]] = {"adsorbate": None, "trust_tags": False}
    discard_results_on_any_change = True

    def __init__(
        self,
        checkpoint: str | Path | Sequence[str | Path],
        device: str | None = None,
        *,
        adsorbate: str | int | Sequence[str | int] | None = None,
        trust_tags: bool = False,
        disable_amp: bool = True,
        dtype: str = "float32",
    ) -> None:
        if not disable_amp:
            raise UserError("disable_amp=False is not offered: the calculator never rounds below float32.")
        super().__init__(adsorbate=adsorbate, trust_tags=trust_tags)
        self._predictor = Predictor([checkpoint] if isinstance(checkpoint, str | Path) else checkpoint, device, dtype)
        if self._predictor.target != "energy":
            self.implemented_properties = [self._predictor.target]  # type: ignore[misc]
        elif (p := self._predictor).has_forces:
            more = ["forces", *["stress"] * p.has_stress, *["energies"] * p.has_energies]
            self.implemented_properties = [*self.implemented_properties, *more]  # type: ignore[misc]

    def get_features(self, atoms: Atoms) -> np.ndarray:
        """The last layer's features, `[atoms, irreps_hidden.dim]` in e3nn's layout; zero outside the graph."""
        return self._predict(atoms, features=True).features

    def set(self, **changes: Any) -> dict[str, Any]:
        for name in changes.keys() - self.default_parameters.keys():
            raise UserError(f"unknown option {name}; {nearest(name, self.default_parameters)}")
        options = {**self.parameters, **changes}
        if parse_selection(options["adsorbate"]) and options["trust_tags"]:
            raise UserError("give either adsorbate or trust_tags, not both.")
        return super().set(**changes)

    def export_properties(self) -> Properties:
        """ASE refuses results that it has no name for."""
        return Properties({name: value for name, value in self.results.items() if name in all_outputs})

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        if not (
            changes or self._predictor.has_forces
        ):  # ASE ignores tags and constraints, but the prediction may depend on them
            changes = ["tags"] * Structure.from_atoms(self.atoms).roles_may_differ(Structure.from_atoms(atoms))
        return changes

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name in ("forces", "stress") and allow_calculation and not self._predictor.has_forces:
            raise PropertyNotImplementedError(
                f"This model has no {name}. An IS2RE model predicts the energy after relaxation, not that of the "
                "given geometry, so its gradient is not a force. Use an S2EF model to relax or run dynamics."
            )
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: list[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        prediction, target = self._predict(self.atoms), self._predictor.target
        self.results: dict[str, Any] = {target: prediction.value, f"{target}_spread": prediction.spread}
        if target == "energy":
            self.results["free_energy"] = prediction.value
        for name, value in prediction._asdict().items():
            if isinstance(value, np.ndarray):
                self.results[name] = value

    def _predict(self, atoms: Atoms, features: bool = False) -> Any:
        adsorbate, trust_tags = parse_selection(self.parameters["adsorbate"]), self.parameters["trust_tags"]
        structures = [Structure.from_atoms(atoms, source="Atoms")]
        return next(self._predictor.predict(structures, adsorbate=adsorbate, trust_tags=trust_tags, features=features))
