"""One atomic structure, as every reader yields it and the model takes it."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.data import chemical_symbols
from ase.formula import Formula

from ..errors import UserError

MAX_ATOMS = 200_000
MAX_COORDINATE = 1e5  # Å; float32 resolves 0.01 Å here
MAX_CELL_LENGTH = 1e8  # Å; beyond, wrapping into the cell rounds the positions
MAX_ATOMIC_NUMBER = 118
MIN_CELL_HEIGHT = 0.1  # Å
SUBSURFACE = 0
SURFACE = 1
ADSORBATE = 2
ID_KEYS = ("sid", "id", "name")
# The keys and arrays by which files state a molecule's charge and its unpaired electrons.
CHARGE_KEYS = ("charge", "total_charge", "initial_charges")
MULTIPLICITY_KEYS = ("multiplicity", "spin")
MOMENT_KEYS = ("magmom", "magmoms", "initial_magmoms")


@dataclass
class Structure:
    numbers: np.ndarray  # [atoms]
    positions: np.ndarray  # [atoms, 3], Å
    cell: np.ndarray  # [3, 3], Å, a lattice vector per row
    pbc: np.ndarray  # [3]
    tags: np.ndarray  # [atoms]: 0 subsurface, 1 surface, 2 adsorbate; all 0 if the file has none
    fixed: np.ndarray  # [atoms]
    source: str = "structure"
    index: int = 0
    id: str = ""
    label: float | None = None
    relaxed_positions: np.ndarray | None = None
    perturbed: bool = False  # by training noise, which may bring atoms together
    info: dict[str, Any] = field(default_factory=dict)
    aliases: tuple[str, ...] = ()  # further names by which a table may list it
    energy_unit: str | None = None  # of the energies in `info`, where the format decides it
    roles_from: str = ""  # set once `tags` hold roles; says how they were found
    forces: np.ndarray | None = None  # [atoms, 3], eV/Å
    stress: np.ndarray | None = None  # [3, 3], eV/Å³, positive under tension
    # ASE's, for a relaxation; `fixed` has the atoms that cannot move at all
    constraints: Sequence[Any] = ()
    # of "energy", "forces" and "stress", where not 1
    weights: dict[str, float] = field(default_factory=dict)
    unknown_forces: np.ndarray | None = None  # [atoms], the rows of `forces` that are no labels
    # The set that it was read with, which may show what its support is.
    companions: "Iterable[Structure] | None" = field(default=None, repr=False, compare=False)

    @classmethod
    def from_atoms(cls, atoms: Atoms, **fields: Any) -> "Structure":
        fields = {"constraints": atoms.constraints, **fields}
        return cls(
            atoms.numbers,
            atoms.positions,
            atoms.cell.array,
            atoms.pbc,
            atoms.get_tags(),
            _fixed_atoms(atoms),
            **fields,
        )

    def to_atoms(self) -> Atoms:
        constraint = FixAtoms(mask=self.fixed) if self.fixed.any() else None
        return Atoms(
            self.numbers,
            self.positions,
            cell=self.cell,
            pbc=self.pbc,
            tags=self.tags,
            constraint=constraint,
        )

    def to_constrained_atoms(self) -> Atoms:
        """With copies of all its constraints, and not only the fixed atoms."""
        atoms = self.to_atoms()
        atoms.constraints = copy.deepcopy(list(self.constraints)) or atoms.constraints
        return atoms

    def weight_of(self, target: str) -> float:
        """In the loss; 0 without that label."""
        label = self.label if target == "energy" else getattr(self, target)
        return 0.0 if label is None else self.weights.get(target, 1.0)

    def known_forces(self) -> np.ndarray:
        """`[atoms]`, the mask of those whose force is a label."""
        known = np.full(len(self.numbers), self.weight_of("forces") > 0)
        return known if self.unknown_forces is None else known & ~self.unknown_forces

    @property
    def formula(self) -> str:
        return formula_of(self.numbers)

    def roles_may_differ(self, other: "Structure") -> bool:
        """Of two structures with the same atoms and positions."""
        return bool((self.tags != other.tags).any() or (self.fixed != other.fixed).any())

    def error(self, problem: str) -> UserError:
        name = f" (id {self.id})" if self.id else ""
        return UserError(f"{self.source}, record {self.index}{name}: {problem}")

    def cell_heights(self) -> np.ndarray:
        """The spacing of lattice planes along each periodic direction, in Å."""
        if self.pbc.all():
            # By hand: every frame comes here, and LAPACK is slow for so small a matrix.
            rows = self.cell.tolist()
            normals = [_cross(rows[axis - 2], rows[axis - 1]) for axis in range(3)]
            volume = abs(sum(a * b for a, b in zip(rows[0], normals[0], strict=True)))
            if volume <= 1e-6 * math.prod(math.hypot(*row) for row in rows):
                return np.zeros(3)
            return np.array([volume / math.hypot(*normal) for normal in normals])
        vectors = self.cell[self.pbc]
        gram = vectors @ vectors.T
        if len(gram) and np.linalg.det(gram) <= 1e-12 * np.prod(gram.diagonal()):
            return np.zeros(len(gram))
        return np.linalg.inv(gram).diagonal() ** -0.5

    def check(self) -> None:
        """Refuse what no model can use. Overlapping atoms are found with the neighbours."""
        count = len(self.numbers)
        if not 0 < count <= MAX_ATOMS:
            raise self.error(f"it has {count:,} atoms; the limits are 1 and {MAX_ATOMS:,}.")
        if self.numbers.min() < 1 or self.numbers.max() > MAX_ATOMIC_NUMBER:
            raise self.error(
                f"atomic numbers must lie in 1 to {MAX_ATOMIC_NUMBER}; remove dummy atoms."
            )
        self._check_positions(self.positions, "position")
        if self.relaxed_positions is not None:
            self._check_positions(self.relaxed_positions, "relaxed position")
        if np.abs(self.cell).max() > MAX_CELL_LENGTH:
            raise self.error(f"its cell is longer than the limit of {MAX_CELL_LENGTH:,.0f} Å.")
        if self.pbc.any() and not self._has_usable_cell():
            raise self.error(
                "the cell is zero or degenerate along a periodic direction; set the cell, or "
                "turn pbc off."
            )
        if self.label is not None and not np.isfinite(self.label):
            raise self.error(f"its label is {self.label}, not a finite number.")

    def _check_positions(self, positions: np.ndarray, name: str) -> None:
        if not np.abs(positions).max() < MAX_COORDINATE:
            atom = int(np.argmin((np.abs(positions) < MAX_COORDINATE).all(1)))
            raise self.error(
                f"the {name} of atom {atom} is NaN, infinite or beyond {MAX_COORDINATE:,.0f} Å."
            )

    def _has_usable_cell(self) -> bool:
        return bool(np.isfinite(self.cell).all() and self.cell_heights().min() >= MIN_CELL_HEIGHT)

    def check_tags(self) -> None:
        """For tags that are taken as they are."""
        if self.tags.min() < 0 or not 0 < self.tags.max() <= ADSORBATE:
            problem = "it has no tags"
            if self.tags.any():
                problem = f"its tags run from {self.tags.min()} to {self.tags.max()}"
            raise self.error(
                f"{problem}, but tags are trusted here and must be 0 (subsurface), 1 (surface) or "
                "2 (adsorbate). Tag the atoms, or name the adsorbate (--adsorbate; in training "
                "dataset.train.adsorbate)."
            )


def formula_of(numbers: np.ndarray | Sequence[int]) -> str:
    """In Hill's order, such as CH4O."""
    counts = Counter(chemical_symbols[z] for z in np.asarray(numbers, dtype=int).tolist())
    return Formula.from_dict(counts).format("hill")


def _fixed_atoms(atoms: Atoms) -> np.ndarray:
    """The mask of those that ASE's constraints hold in all three directions."""
    along_axes = np.zeros((len(atoms), 3), dtype=bool)
    along_cell = np.zeros((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            along_axes[constraint.index] = True
        elif isinstance(constraint, FixCartesian):
            along_axes[constraint.index] |= np.asarray(constraint.mask, bool)
        elif isinstance(constraint, FixScaled):
            along_cell[constraint.index] |= np.asarray(constraint.mask, bool)
    return along_axes.all(1) | along_cell.all(1)


def _cross(a: list[float], b: list[float]) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def check_declared_count(count: int, where: str) -> None:
    """For readers, before they take memory for what a file announces."""
    if count > MAX_ATOMS:
        raise UserError(f"{where}: it has {count:,} atoms; the limit is {MAX_ATOMS:,}.")


def as_structure(atoms: Atoms | Structure, index: int) -> Structure:
    """One of the structures that a caller holds in memory.

    The result shares nothing with `atoms`.
    """
    if isinstance(atoms, Structure):
        return atoms
    if not isinstance(atoms, Atoms):
        raise UserError(
            f"structure {index} is a {type(atoms).__name__}, but ASE's Atoms are needed."
        )
    name = next((str(atoms.info[key]) for key in ID_KEYS if key in atoms.info), str(index))
    copied = atoms.copy()
    return Structure.from_atoms(
        copied, source="Atoms", index=index, id=name, info=charge_and_spin(copied)
    )


def charge_and_spin(atoms: Atoms) -> dict[str, Any]:
    """As far as they are stated."""
    stated = {**atoms.arrays, **atoms.info}
    keys = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *MOMENT_KEYS)
    return {key: stated[key] for key in keys if key in stated}
