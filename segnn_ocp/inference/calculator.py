"""The ASE calculator."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from ..errors import UserError, nearest
from ..models.loading import ModelSource
from ..structures.roles import Selection, checked_selection, parse_selection
from ..structures.skin import SkinnedSearch
from ..structures.structure import Structure, charge_and_spin
from ..trust.extrapolation import ExtrapolationWatch
from .predictor import Predictor


class SEGNNCalculator(Calculator):
    """An ASE calculator for any of our models.

    A force model gives the energy, forces, stress and per-atom energies of `atoms` as they stand.
    `results["extrapolation_grades"]`, `[atoms]`, says how unlike the training data each atom's
    surroundings are. The first time that one exceeds 2, there is a warning.

    With an IS2RE model, `atoms.get_potential_energy()` is the energy, in eV, that `atoms` would
    relax to. `results["uncertainty"]` is the half-width of its 90% interval in eV, and
    `results["flags"]` says what is unusual.

    With several checkpoints it is their mean, and `results["energy_spread"]` their standard
    deviation. `results["forces_spread"]`, `[atoms]` in eV/Å, is then how far their forces on each
    atom scatter. With the relaxed-position head, `results["relaxed_positions"]` is set too. Further
    targets are in `results` under their own names, so a model of `dipole` and `charges` answers
    `get_dipole_moment()` and `get_charges()`. A model of molecules has `results["flags"]` too.

    Args:
        checkpoint: a file, several as an ensemble, or what `load_model` returns.
        device: such as `cpu` or `cuda:1`; by default a GPU if there is one.
        adsorbate: where the geometry leaves it open: elements (`"C,O"`), indices (`[36, 37]`) or
            `"last:2"`.
        slab: or the bare slab as `Atoms`; the adsorbate is then whatever it lacks.
        trust_tags: take the atoms' tags as their roles, unchecked.
        disable_amp: as in fairchem's calculator; always true here.
        dtype: `float64` is slower, and exact enough for vibrations and tight relaxations.
        skin: the neighbour list reaches this many Å beyond the cutoff, and is reused until atoms
            have moved that far.
        native: on a CPU, compute a potential in C++, which is compiled on first use. With False,
            torch computes it.

    >>> atoms = ase.io.read("slab_with_oxygen.extxyz")
    >>> atoms.calc = segnn_ocp.SEGNNCalculator("potential.pt")
    >>> atoms.get_forces().shape  # eV/Å
    (9, 3)
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy"]
    default_parameters: ClassVar[dict[str, Any]] = {"adsorbate": None, "trust_tags": False}
    discard_results_on_any_change = True

    def __init__(
        self,
        checkpoint: ModelSource,
        device: str | None = None,
        *,
        adsorbate: str | int | Sequence[str | int] | None = None,
        slab: Atoms | None = None,
        trust_tags: bool = False,
        disable_amp: bool = True,
        dtype: str | None = None,
        skin: float = 0.6,
        native: bool = True,
    ) -> None:
        if not disable_amp:
            raise UserError(
                "disable_amp=False is not offered: the calculator never rounds below float32."
            )
        if slab is not None and not isinstance(slab, Atoms):
            raise UserError(
                f"slab must be ASE's Atoms, not {type(slab).__name__}; ase.io.read gives them."
            )
        self._bare = None
        if slab is not None:
            self._bare = Selection(slabs=(Structure.from_atoms(slab.copy(), source="slab"),))
        super().__init__(adsorbate=adsorbate, trust_tags=trust_tags)
        self._predictor = Predictor(checkpoint, device, dtype, native=native)
        self._watch = ExtrapolationWatch()
        if not (isinstance(skin, Real) and 0 <= skin < math.inf):
            raise UserError(f"skin must be 0 or more, not {skin!r}.")
        if self._predictor.has_forces:
            self._predictor.search = SkinnedSearch(skin)
        names = list(self._predictor.targets)
        if "energy" in names:
            names.insert(names.index("energy") + 1, "free_energy")
        if self._predictor.has_energies:
            names.append("energies")
        self.implemented_properties = names

    def get_features(self, atoms: Atoms) -> np.ndarray:
        """The last layer's features, `[atoms, irreps_hidden.dim]` in e3nn's layout.

        They are zero for the atoms outside the model's graph.
        """
        return self._predict(atoms, features=True).features

    def set(self, **changes: Any) -> dict[str, Any]:
        for name in changes:
            if name not in self.default_parameters:
                raise UserError(f"unknown option {name}; {nearest(name, self.default_parameters)}")
        options = {**self.parameters, **changes}
        selection = checked_selection(options["adsorbate"], options["trust_tags"])
        if self._bare and (selection or options["trust_tags"]):
            raise UserError("give only one of slab, adsorbate and trust_tags.")
        return super().set(**changes)

    def export_properties(self) -> Properties:
        """ASE refuses results that it has no name for."""
        return Properties(
            {name: value for name, value in self.results.items() if name in all_outputs}
        )

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        if self._predictor.has_forces and self.atoms is not None and tol <= 1e-15:
            # Dynamics asks three times a step, and ASE's own comparison would take a tenth of a
            # small molecule's time.
            return [
                name
                for name in ("positions", "numbers", "cell", "pbc")
                if not np.array_equal(getattr(self.atoms, name), getattr(atoms, name))
            ]
        changes = super().check_state(atoms, tol)
        if changes or self._predictor.has_forces:
            return changes
        # ASE ignores tags and constraints, but the prediction may depend on them.
        before = Structure.from_atoms(self.atoms)
        return ["tags"] if before.roles_may_differ(Structure.from_atoms(atoms)) else []

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name in ("forces", "stress") and allow_calculation and not self._predictor.has_forces:
            raise PropertyNotImplementedError(
                f"This model has no {name}. An IS2RE model predicts the energy after relaxation, "
                "not that of the given geometry, so its gradient is not a force. Use an S2EF "
                "model to relax or run dynamics."
            )
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Any = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        prediction = self._predict(self.atoms)
        self.results: dict[str, Any] = dict(prediction.results)
        self._watch.check(prediction.structure, prediction.results)
        if self._predictor.target:
            self.results.setdefault(f"{self._predictor.target}_spread", 0.0)
        if "energy" in self.results:
            self.results["free_energy"] = self.results["energy"]

    def _predict(self, atoms: Atoms, features: bool = False) -> Any:
        adsorbate = self._bare or parse_selection(self.parameters["adsorbate"])
        trust_tags = self.parameters["trust_tags"]
        stated = charge_and_spin(atoms) if self._predictor.flags_molecules else {}
        structure = Structure.from_atoms(atoms, source="Atoms", info=stated)
        (prediction,) = self._predictor.predict(
            [structure], adsorbate=adsorbate, trust_tags=trust_tags, features=features
        )
        return prediction
