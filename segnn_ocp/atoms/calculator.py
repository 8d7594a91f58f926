"""The ASE calculator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from .predictor import Predictor
from .structure import Structure


class SEGNNCalculator(Calculator):
    """`atoms.get_potential_energy()` is the predicted energy, in eV, that `atoms` would relax to.

    With several checkpoints it is their mean, and `results["energy_spread"]` their standard deviation.
    With the relaxed-position head, `results["relaxed_positions"]` is set too.
    """

    implemented_properties: ClassVar[list[str]] = ["energy"]

    def __init__(self, checkpoint: str | Path | Sequence[str | Path], device: str | None = None) -> None:
        super().__init__()
        self._predictor = Predictor([checkpoint] if isinstance(checkpoint, str | Path) else checkpoint, device)
        self.implemented_properties = [self._predictor.target]  # type: ignore[misc]

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        if not changes:  # ASE ignores tags and constraints, but the prediction depends on them
            before, now = Structure.from_atoms(self.atoms), Structure.from_atoms(atoms)
            if (before.tags != now.tags).any() or (before.fixed != now.fixed).any():
                return ["tags"]
        return changes

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name in ("forces", "stress") and allow_calculation:
            raise PropertyNotImplementedError(
                f"This model has no {name}. An IS2RE model predicts the energy after relaxation, not that of the "
                "given geometry, so its gradient is not a force. Use an S2EF model to relax or run dynamics."
            )
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: list[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        (prediction,) = self._predictor.predict([Structure.from_atoms(self.atoms, source="Atoms")])
        target = self._predictor.target
        self.results: dict[str, Any] = {target: prediction.value, f"{target}_spread": prediction.spread}
        if prediction.relaxed_positions is not None:
            self.results["relaxed_positions"] = prediction.relaxed_positions
