"""Everything that we change in fairchem 2. Each patch says why, and which versions need it."""

from typing import Any

from ase import Atoms
from fairchem.core.calculate.ase_calculator import FAIRChemCalculator

from ..structures.structure import Structure


def watch_tags_and_constraints() -> None:
    """The calculator of fairchem 2.24 keeps a stale energy when only these change, though they can
    settle the roles.
    """
    stock_check = FAIRChemCalculator.check_state

    def check_state(calculator: Any, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = stock_check(calculator, atoms, tol)
        if not changes and Structure.from_atoms(atoms).roles_may_differ(
            Structure.from_atoms(calculator.atoms)
        ):
            return ["tags"]
        return changes

    FAIRChemCalculator.check_state = check_state
