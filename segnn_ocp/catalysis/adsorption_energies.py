"""From the total energies of adslab, slab and gas jobs to adsorption energies."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.jobs import Job
from ..data.problems import Problems
from ..errors import UserError, some
from ..structures.roles import NoAdsorbateError, Selection, for_storage, with_roles
from ..structures.roles.chemistry import IS_NONMETAL, Contacts
from ..structures.roles.matching import left_over
from ..structures.roles.slab import VACUUM, Slab
from ..structures.structure import Structure, formula_of
from .reactions import SAME_ENERGY, Question, Reaction, balanced, chosen_gases, counts_of, spelt

log = logging.getLogger(__name__)
_SAME_CELL = 0.02  # Å; a slab of another lattice constant has another energy
# From this size, a free piece with no metal is a support, such as a fullerene, and no gas.
_FEWEST_SUPPORT_ATOMS = 50
_NO_SLAB = (
    "no finished job is its bare slab, in the same cell and with the atoms in about the same "
    "places."
)


class _Pair(NamedTuple):
    """An adslab's bare slab, and the mask of the atoms that this lacks."""

    slab: Job
    is_adsorbate: np.ndarray


class Pairing:
    """Sorts jobs into gases, bare slabs and adslabs, and labels the adslabs.

    `reactions` then counts what was used.
    """

    def __init__(
        self,
        jobs: list[Job],
        gas_names: Sequence[str],
        slab_names: Sequence[str],
        problems: Problems,
    ) -> None:
        """`problems` has the unreadable jobs, and gets those that cannot be labelled."""
        self._problems = problems
        self.gases = chosen_gases([job for job in jobs if _is_gas(job.start)], gas_names)
        self._others = [job for job in jobs if not _is_gas(job.start)]
        for name in slab_names:
            if not any(job.is_called(name) for job in self._others):
                raise UserError(
                    f"--slab {name} is none of the finished jobs, so its energy is not known."
                )
        self._preferred = {job.name for job in self._others if any(map(job.is_called, slab_names))}
        self._by_metals: dict[bytes, list[Job]] = defaultdict(list)
        for job in self._others:
            self._by_metals[_metals(job)].append(job)
        self._looks = {
            job.name: "bare" if job.name in self._preferred else _look_of(job.start)
            for job in self._others
        }
        self._balanced: dict[str, Reaction] = {}
        self._warned: set[tuple[str, frozenset[str]]] = set()
        self.reactions: Counter[str] = Counter()
        self.slabs: Counter[str] = Counter()

    def labelled(self) -> list[Structure]:
        adslabs = []
        unpaired = []
        first_adslab = None
        for job in self._others:
            try:
                pair = None if self._looks[job.name] == "bare" else self._slab_of(job)
                if pair is None:
                    unpaired.append(job)
                    continue
                adslabs.append(self._label(job, pair.slab, pair.is_adsorbate))
                first_adslab = first_adslab or job
                self._compare(job, first_adslab)
            except Question:
                raise
            except UserError as error:
                self._note_problem(job, str(error))
        self._report_unused([job for job in unpaired if job.name not in self.slabs])
        return adslabs

    def _note_problem(self, job: Job, problem: str) -> None:
        self._problems.append((Path(job.start.source), f"{job.name}: {problem}"))

    def _report_unused(self, jobs: list[Job]) -> None:
        idle_slabs = []
        for job in jobs:
            if self._looks[job.name] == "bare":
                idle_slabs.append(job.name)
            else:
                self._note_problem(job, _NO_SLAB)
        if idle_slabs:
            log.info("No adslab lies on %s.", some(idle_slabs))

    def _slab_of(self, job: Job) -> _Pair | None:
        """The largest bare slab that it contains, or else the smallest job that may be bare."""
        with_same_metals = self._by_metals[_metals(job)]
        smaller = [other for other in with_same_metals if _may_be_part_of(other.start, job.start)]
        pairs = _contained([slab for slab in smaller if self._looks[slab.name] == "bare"], job)
        best_of = max if pairs else min
        if not pairs:
            pairs = _contained([slab for slab in smaller if self._looks[slab.name] == "open"], job)
        if not pairs:
            return None
        size = best_of(len(pair.slab.start.numbers) for pair in pairs)
        preferred = [pair for pair in pairs if pair.slab.name in self._preferred]
        pairs = preferred or [pair for pair in pairs if len(pair.slab.start.numbers) == size]
        pairs = [pair for pair in pairs if not _differences(pair.slab, job)] or pairs
        slabs = [pair.slab for pair in pairs]
        if np.ptp([slab.energy for slab in slabs]) > SAME_ENERGY:
            raise Question(
                f"the slab of {job.name} may be {some(slab.name for slab in slabs)}, whose "
                f"energies differ.\nName the right one, as in --slab {slabs[0].name}."
            )
        return pairs[0]

    def _label(self, job: Job, slab: Job, is_adsorbate: np.ndarray) -> Structure:
        adsorbate = job.start.numbers[is_adsorbate]
        formula = formula_of(adsorbate)
        if formula not in self._balanced:
            self._balanced[formula] = balanced(adsorbate, formula, self.gases)
        reaction = self._balanced[formula]
        for other in (slab, *(gas for _, gas in reaction)):
            if "the code" in _differences(job, other):
                raise UserError(
                    f"it is from another DFT code than {other.name}, so their energies cannot be "
                    "subtracted."
                )
            self._compare(job, other)
        of_gases = sum(float(count) * gas.energy for count, gas in reaction)
        energy = job.energy - slab.energy - of_gases
        info = {"slab": slab.name, "adsorbate": formula}
        selection = Selection(indices=tuple(np.flatnonzero(is_adsorbate).tolist()))
        structure = for_storage(replace(job.start, label=energy, info=info), selection)
        self.reactions[f"{spelt(reaction)} + * -> {formula}*"] += 1
        self.slabs[slab.name] += 1
        return replace(structure, roles_from="what the bare slab lacks")

    def _compare(self, job: Job, other: Job) -> None:
        for name in _differences(job, other):
            ours = job.settings[name]
            theirs = other.settings[name]
            difference = name, frozenset((ours, theirs))
            if difference not in self._warned:
                self._warned.add(difference)
                log.warning(
                    "%s is %s in %s, but %s in %s. Energies from such jobs do not fit together.",
                    *(name, ours, job.name, theirs, other.name),
                )


def _differences(first: Job, second: Job) -> list[str]:
    """The names of the settings that both state, with different values."""
    return [
        name for name, value in first.settings.items() if second.settings.get(name, value) != value
    ]


def _metals(job: Job) -> bytes:
    return (counts_of(job.start.numbers) * ~IS_NONMETAL).tobytes()


def _is_gas(structure: Structure) -> bool:
    """Small, without metal, and not bonded to its images."""
    if not IS_NONMETAL[structure.numbers].all() or len(structure.numbers) >= _FEWEST_SUPPORT_ATOMS:
        return False
    return not Contacts(structure).fragments(np.ones(len(structure.numbers), bool)).endless.any()


def _look_of(structure: Structure) -> str:
    """By its geometry alone: `bare`, `covered` or `open`."""
    try:
        with_roles(replace(structure, tags=np.zeros_like(structure.tags)), "geometry")
    except NoAdsorbateError:
        return "bare"
    except UserError:
        return "open"
    return "covered"


def _may_be_part_of(part: Structure, whole: Structure) -> bool:
    has_other_atoms = (counts_of(part.numbers) > counts_of(whole.numbers)).any()
    if has_other_atoms or len(part.numbers) >= len(whole.numbers):
        return False
    if np.count_nonzero(part.pbc) < 2:
        return True
    # The cells must agree, but for the vacuum.
    agrees = np.linalg.norm(part.cell - whole.cell, axis=1) < _SAME_CELL
    layout = Slab(part, np.ones(len(part.numbers), bool))
    widths, _ = layout.widest_gaps(layout.indices)
    is_through_vacuum = (np.array(widths) > VACUUM) | ~part.pbc
    return bool((agrees | is_through_vacuum).all())


def _contained(slabs: list[Job], job: Job) -> list[_Pair]:
    pairs = []
    for slab in slabs:
        is_adsorbate = left_over(slab.end, job.start)
        if is_adsorbate is not None:
            pairs.append(_Pair(slab, is_adsorbate))
    return pairs
