"""The gases of a tree, and which of them an adsorbate is referred to."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from itertools import product

import numpy as np
from ase import Atoms

from ...data.jobs import Job
from ...errors import UserError
from ...structures.roles.chemistry import IS_NONMETAL, Contacts
from ...structures.structure import Structure
from .bonds import Species, species_of
from .reactions import Reaction, balanced, chosen_gases, only_job, spelt

log = logging.getLogger(__name__)


def is_free_molecule(structure: Structure) -> bool:
    """Without metal, and not bonded to its images."""
    if not IS_NONMETAL[structure.numbers].all():
        return False
    return not Contacts(structure).fragments(np.ones(len(structure.numbers), bool)).endless.any()


class Gases:
    """Those of the jobs that the user has named, or else all, and those given as `H2=-6.77`.

    A support such as a fullerene is the gas of itself, and takes part in no other reaction.
    """

    def __init__(
        self, jobs: list[Job], supports: list[Job], names: Sequence[str], to_electronvolts: float
    ) -> None:
        given = {name: _given_gas(name, to_electronvolts) for name in names}
        typed = [gas for gas in given.values() if gas]
        named = [name for name, gas in given.items() if gas is None]
        formulas = {gas.start.formula for gas in typed}
        chosen = chosen_gases(jobs + supports, named) if named else jobs
        chosen = [job for job in chosen if job.start.formula not in formulas]
        self.jobs = typed + chosen
        self._species = [(Species(gas.start.formula), gas) for gas in typed]
        self._species += [(species_of(job.end), job) for job in chosen + supports * (not named)]
        self._reactions: dict[Species, Reaction | UserError] = {}

    def reaction_for(self, species: Species, numbers: np.ndarray) -> Reaction:
        if species not in self._reactions:
            try:
                self._reactions[species] = self._balanced(species, numbers)
            except UserError as error:
                self._reactions[species] = error
        if isinstance(reaction := self._reactions[species], UserError):
            raise reaction
        return reaction

    def spelt(self, reaction: Reaction) -> str:
        """With the job's name, where a formula has isomers."""
        names = [gas.name for _, gas in reaction if len(set(self._isomers(gas.start.formula))) > 1]
        return spelt(reaction) + (f" ({', '.join(names)})" if names else "")

    def _isomers(self, formula: str) -> list[Species]:
        return [species for species, _ in self._species if species.formula == formula]

    def _own_jobs(self, species: Species) -> list[Job]:
        return [job for other, job in self._species if other == species and species.bonds]

    def _balanced(self, species: Species, numbers: np.ndarray) -> Reaction:
        """Several molecules are each referred to their own gas, if each has one."""
        molecules = Counter(species.pieces or [species])
        is_one_gas = species.pieces and self._isomers(species.formula)  # as two H are H2
        if all(map(self._own_jobs, molecules)) and not is_one_gas:
            return [(Fraction(n), only_job(self._own_jobs(each))) for each, n in molecules.items()]
        reaction = balanced(numbers, species.formula, self.jobs)
        for molecule, (_, gas) in product(molecules, reaction):
            used = next(other for other, job in self._species if job is gas)
            if used.formula == molecule.formula and used.bonds not in (None, molecule.bonds):
                log.warning(
                    "adsorbed %s is referred to %s, which is another isomer: its bonds differ.",
                    *(molecule.formula, gas.name),
                )
        return reaction


def _given_gas(name: str, to_electronvolts: float) -> Job | None:
    """None for a name without an energy. A job's path may hold "=" too, as in encut=500."""
    formula, has_energy, number = (part.strip() for part in name.partition("="))
    try:
        atoms = Atoms(formula) if has_energy else Atoms()
    except (ValueError, KeyError):
        return None
    if not len(atoms):
        return None
    try:
        energy = float(number.replace("\u2212", "-"))
    except ValueError:
        energy = math.nan
    if not math.isfinite(energy):
        raise UserError(f"--gas {name}: write a formula and its total energy, as in H2=-6.77.")
    return Job(Structure.from_atoms(atoms, id=name), energy * to_electronvolts, {})
