"""From the total energies of adslab, slab and gas jobs to adsorption energies."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...console import progress
from ...data.formats.units import IN_EV
from ...data.jobs import Job
from ...data.problems import Problems
from ...errors import UserError, some
from ...structures.roles import Selection, for_storage
from ...structures.structure import Structure, formula_of
from .bare_slabs import BareSlabs, Entry, Pair
from .bonds import species_of
from .gases import Gases, is_free_molecule

log = logging.getLogger(__name__)
# From this size, a free molecule may also be a support, such as a fullerene.
_FEWEST_SUPPORT_ATOMS = 50
_NO_SLAB = (
    "no finished job is its bare slab, in the same cell or a part of it, and with the atoms in "
    "about the same places."
)


class Pairing:
    """Sorts jobs into gases, bare slabs and adslabs, and labels the adslabs.

    `reactions` and `slabs` then count what was used.
    """

    def __init__(
        self,
        jobs: list[Job],
        gas_names: Sequence[str],
        slab_names: Sequence[str],
        problems: Problems,
        unit: str | None = None,
    ) -> None:
        """`problems` has the unreadable jobs, and gets those that cannot be labelled.

        `unit` is that of the energies among the gases' names.
        """
        self._problems = problems
        self._pairs: dict[Entry, Pair] = {}
        self._unclear: dict[Entry, UserError] = {}
        self._warned: set[tuple[str, frozenset[str]]] = set()
        self.reactions: Counter[str] = Counter()
        self.slabs: Counter[str] = Counter()
        small, large, self._entries = _sorted_by_kind(jobs, slab_names)
        bare_slabs = BareSlabs(self._entries + large)
        self._pair([entry for entry in self._entries if entry.look != "bare"], bare_slabs)
        adsorbates = {
            formula_of(entry.job.start.numbers[pair.is_adsorbate])
            for entry, pair in self._pairs.items()
        }
        spare = [e for e in large if not (e.is_named or e.job.start.formula in adsorbates)]
        self._pair(spare, bare_slabs)
        on_molecules = [entry for entry in large if entry in self._pairs or entry in self._unclear]
        self._entries += on_molecules
        used = {pair.slab.name for pair in self._pairs.values()}
        free = [entry.job for entry in large if entry not in on_molecules]
        gases = small + [job for job in free if job.name not in used]
        supports = [job for job in free if job.name in used]
        self._large_gases = [
            e.job.name for e in spare if e not in on_molecules and e.job.name not in used
        ]
        self._gases = Gases(gases, supports, gas_names, IN_EV[unit or "eV"])
        self.gases = self._gases.jobs

    def _pair(self, entries: list[Entry], bare_slabs: BareSlabs) -> None:
        for entry in progress(entries, "Matching", "jobs"):
            try:
                if pair := bare_slabs.under(entry):
                    self._pairs[entry] = pair
            except UserError as error:
                self._unclear[entry] = error

    def labelled(self) -> list[Structure]:
        adslabs = []
        idle_slabs = []
        first_adslab = None
        used = {pair.slab.name for pair in self._pairs.values()}
        for entry in self._entries:
            job = entry.job
            try:
                if entry in self._pairs:
                    adslabs.append(self._label(job, self._pairs[entry]))
                    first_adslab = first_adslab or job
                    self._compare(job, first_adslab)
                elif entry in self._unclear or not (job.name in used or entry.look == "bare"):
                    raise self._unclear.get(entry, UserError(_NO_SLAB))
                elif job.name not in used:
                    idle_slabs.append(job.name)
            except UserError as error:
                self._problems.append((Path(job.start.source), f"{job.name}: {error}"))
        if idle_slabs:
            log.info("No adslab lies on %s.", some(idle_slabs))
        if self._large_gases:
            log.info(
                "%s: taken for a gas. If it is a support with an adsorbate, name the bare support "
                "with --slab.",
                some(self._large_gases),
            )
        self._say_repeats()
        return adslabs

    def _say_repeats(self) -> None:
        repeated = [
            f"{entry.job.name} is {pair.repeats} times {pair.slab.name}"
            for entry, pair in self._pairs.items()
            if pair.repeats > 1
        ]
        if repeated:
            log.warning(
                "some adslabs repeat their bare slab's cell, so its energy is multiplied: %s. "
                "That holds only if their k-points are equally dense.",
                some(repeated),
            )

    def _label(self, job: Job, pair: Pair) -> Structure:
        species = species_of(job.start, pair.is_adsorbate)
        reaction = self._gases.reaction_for(species, job.start.numbers[pair.is_adsorbate])
        for other in (pair.slab, *(gas for _, gas in reaction)):
            if "the code" in job.differences_from(other):
                raise UserError(
                    f"it is from another DFT code than {other.name}, so their energies cannot be "
                    "subtracted."
                )
            self._compare(job, other)
        of_gases = sum(float(count) * gas.energy for count, gas in reaction)
        energy = job.energy - pair.repeats * pair.slab.energy - of_gases
        info = {"slab": pair.slab.name, "adsorbate": species.formula}
        selection = Selection(indices=tuple(np.flatnonzero(pair.is_adsorbate).tolist()))
        structure = for_storage(replace(job.start, label=energy, info=info), selection)
        self.reactions[f"{self._gases.spelt(reaction)} + * -> {species.formula}*"] += 1
        self.slabs[pair.slab.name] += 1
        return replace(structure, roles_from="what the bare slab lacks")

    def _compare(self, job: Job, other: Job) -> None:
        for name in job.differences_from(other):
            ours = job.settings[name]
            theirs = other.settings[name]
            difference = name, frozenset((ours, theirs))
            if difference not in self._warned:
                self._warned.add(difference)
                log.warning(
                    "%s is %s in %s, but %s in %s. Energies from such jobs do not fit together.",
                    *(name, ours, job.name, theirs, other.name),
                )


def _sorted_by_kind(
    jobs: list[Job], slab_names: Sequence[str]
) -> tuple[list[Job], list[Entry], list[Entry]]:
    """Small molecules, large ones, and all else."""
    small, large, others = [], [], []
    unknown = set(slab_names)
    for job in jobs:
        names = set(filter(job.is_called, slab_names))
        unknown -= names
        if not is_free_molecule(job.start):
            others.append(Entry(job, bool(names)))
        elif names or len(job.start.numbers) >= _FEWEST_SUPPORT_ATOMS:
            large.append(Entry(job, bool(names)))
        else:
            small.append(job)
    if unknown:
        raise UserError(
            f"--slab {min(unknown)} is none of the finished jobs, so its energy is not known."
        )
    return small, large, others
