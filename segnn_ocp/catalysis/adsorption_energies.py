"""From the total energies of adslab, slab and gas jobs to adsorption energies."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.jobs import Job
from ..data.problems import Problems
from ..errors import UserError, some
from ..structures.roles import NoAdsorbateError, Selection, for_storage, with_roles
from ..structures.roles.chemistry import IS_NONMETAL, Contacts
from ..structures.roles.matching import left_over
from ..structures.roles.slab import VACUUM, Slab
from ..structures.structure import Structure
from .reactions import SAME_ENERGY, Question, Reaction, balanced, chosen_gases, counts_of, spelt

log = logging.getLogger(__name__)
_SAME_CELL = 0.02  # Å; a slab of another lattice constant has another energy
# of a free piece with no metal, such as a fullerene or a flake of graphene
_FEWEST_SUPPORT_ATOMS = 50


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
        """`problems` has the jobs that could not be read, and gets those that cannot be
        labelled.
        """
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
        found = []
        unpaired = []
        first = None
        problems = self._problems
        for job in self._others:
            try:
                pair = None if self._looks[job.name] == "bare" else self._slab_of(job)
                if pair is None:
                    unpaired.append(job)
                    continue
                found.append(self._label(job, *pair))
                first = first or job
                self._compare(job, first)
            except Question:
                raise
            except UserError as error:
                problems.append((Path(job.start.source), f"{job.name}: {error}"))
        unused = [job for job in unpaired if job.name not in self.slabs]
        for job in (job for job in unused if self._looks[job.name] != "bare"):
            problem = (
                "no finished job is its bare slab, in the same cell and with the atoms in about "
                "the same places."
            )
            problems.append((Path(job.start.source), f"{job.name}: {problem}"))
        if idle := [job.name for job in unused if self._looks[job.name] == "bare"]:
            log.info("No adslab lies on %s.", some(idle))
        return found

    def _slab_of(self, job: Job) -> tuple[Job, np.ndarray] | None:
        """With the adsorbate's mask.

        The largest bare slab that it contains, or else the smallest job of any kind.
        """
        smaller = [
            other
            for other in self._by_metals[_metals(job)]
            if _may_be_part_of(other.start, job.start)
        ]
        bare = [other for other in smaller if self._looks[other.name] == "bare"]
        pairs = list(_contained(bare, job)) or list(
            _contained([o for o in smaller if self._looks[o.name] == "open"], job)
        )
        if not pairs:
            return None
        sizes = [len(slab.start.numbers) for slab, _ in pairs]
        size = max(sizes) if self._looks[pairs[0][0].name] == "bare" else min(sizes)
        preferred = [pair for pair in pairs if pair[0].name in self._preferred]
        pairs = preferred or [pair for pair, own in zip(pairs, sizes, strict=True) if own == size]
        pairs = [pair for pair in pairs if not _differences(pair[0], job)] or pairs
        if np.ptp([slab.energy for slab, _ in pairs]) > SAME_ENERGY:
            raise Question(
                f"the slab of {job.name} may be {some(slab.name for slab, _ in pairs)}, whose "
                f"energies differ.\nName the right one, as in --slab {pairs[0][0].name}."
            )
        return pairs[0]

    def _label(self, job: Job, slab: Job, is_adsorbate: np.ndarray) -> Structure:
        adsorbate = job.start.numbers[is_adsorbate]
        formula = replace(job.start, numbers=adsorbate).formula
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
        energy = (
            job.energy - slab.energy - sum(float(count) * gas.energy for count, gas in reaction)
        )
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
            if (name, frozenset((ours, theirs))) not in self._warned:
                self._warned.add((name, frozenset((ours, theirs))))
                message = (
                    "%s is %s in %s, but %s in %s. Energies from such jobs do not fit together."
                )
                log.warning(message, name, ours, job.name, theirs, other.name)


def _differences(first: Job, second: Job) -> list[str]:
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
    if (
        len(part.numbers) >= len(whole.numbers)
        or (counts_of(part.numbers) > counts_of(whole.numbers)).any()
    ):
        return False
    agrees = np.linalg.norm(part.cell - whole.cell, axis=1) < _SAME_CELL
    layout = Slab(part, np.ones(len(part.numbers), bool))
    if np.count_nonzero(part.pbc) < 2:
        return True
    # any vacuum
    return bool(
        (agrees | (np.array(layout.widest_gaps(layout.indices)[0]) > VACUUM) | ~part.pbc).all()
    )


def _contained(candidates: list[Job], job: Job) -> Iterator[tuple[Job, np.ndarray]]:
    for candidate in candidates:
        mask = left_over(candidate.end, job.start)
        if mask is not None:
            yield candidate, mask
