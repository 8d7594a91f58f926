"""Balancing an adsorbate against gas molecules."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations

import numpy as np

from ..data.jobs import Job
from ..errors import UserError, some
from ..structures.structure import MAX_ATOMIC_NUMBER

SAME_ENERGY = 0.02  # eV, within which two jobs of one system may stand for each other
# the gases that make the adsorbate; a negative count is given off
Reaction = list[tuple[Fraction, Job]]


class Question(UserError):
    """Several readings fit. Unlike a bad job, this is not skipped."""


def counts_of(numbers: np.ndarray) -> np.ndarray:
    return np.bincount(numbers, minlength=MAX_ATOMIC_NUMBER + 1)


def chosen_gases(gases: list[Job], names: Sequence[str]) -> list[Job]:
    """Each name is a formula or a job's path."""
    from ase.symbols import symbols2numbers

    def has_formula(job: Job, name: str) -> bool:
        try:
            return bool(
                (
                    counts_of(np.array(symbols2numbers(name), int)) == counts_of(job.start.numbers)
                ).all()
            )
        except (ValueError, KeyError):
            return False

    chosen = [] if names else gases
    for name in names:
        found = [job for job in gases if job.is_called(name)] or [
            job for job in gases if has_formula(job, name)
        ]
        if not found:
            raise UserError(
                f"--gas {name} is no finished gas job; those are "
                f"{some((g.name for g in gases), 12) or 'none'}."
            )
        chosen += [job for job in found if not any(job is other for other in chosen)]
    return chosen


def balanced(adsorbate: np.ndarray, formula: str, gases: list[Job]) -> Reaction:
    """A molecule that has a gas job of its own is referred to that.

    Otherwise only one reaction may fit.
    """
    wanted = counts_of(adsorbate)
    jobs_of: dict[str, list[Job]] = {}
    for gas in gases:
        jobs_of.setdefault(gas.start.formula, []).append(gas)
    kinds = [own[0] for own in jobs_of.values()]
    reactions = [
        [(Fraction(1), gas)] for gas in kinds if gas.start.formula == formula
    ] or _reactions(wanted, kinds)
    if not reactions:
        raise UserError(
            f"the gas jobs ({some(jobs_of, 12) or 'none'}) cannot make {formula}; add one that is "
            "missing."
        )
    if len(reactions) > 1:
        ways = " or from ".join(map(spelt, reactions[:3]))
        flags = " ".join(f"--gas {gas.start.formula}" for _, gas in reactions[0])
        raise Question(
            f"{formula} can be made from {ways}.\nName all the references that you want, as in "
            f"{flags}."
        )
    for _, gas in reactions[0]:
        own = jobs_of[gas.start.formula]
        if np.ptp([job.energy for job in own]) > SAME_ENERGY:
            raise Question(
                f"the jobs {some(job.name for job in own)} are all {gas.start.formula}, with "
                "different energies.\nName all the references that you want, this one by its "
                f"path, as in --gas {own[0].name}."
            )
    return reactions[0]


def _reactions(wanted: np.ndarray, gases: list[Job]) -> list[Reaction]:
    """Those that need each of their gases."""
    table = np.array([counts_of(gas.start.numbers) for gas in gases]).reshape(
        len(gases), len(wanted)
    )
    elements = table.any(0) | (wanted > 0)
    found = []
    for size in range(1, min(len(gases), elements.sum()) + 1):
        for subset in map(list, combinations(range(len(gases)), size)):
            counts, _, rank, _ = np.linalg.lstsq(
                table[subset][:, elements].T, wanted[elements], rcond=None
            )
            if (
                rank == size
                and np.abs(counts).min() > 1e-6
                and np.allclose(counts @ table[subset], wanted, atol=1e-6)
            ):
                found.append(
                    [
                        (Fraction(n).limit_denominator(1000), gases[k])
                        for n, k in zip(counts, subset, strict=True)
                    ]
                )
        if len(found) > 1:
            break
    return found


def spelt(reaction: Reaction) -> str:
    """Such as `H2O - 1/2 H2`."""
    ordered = sorted(reaction, key=lambda term: -term[0])
    terms = (
        f"{'+' if n > 0 else '-'} {'' if abs(n) == 1 else f'{abs(n)} '}{gas.start.formula}"
        for n, gas in ordered
    )
    return " ".join(terms).removeprefix("+ ")
