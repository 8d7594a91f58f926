"""Balancing an adsorbate against gas molecules."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations

import numpy as np
from ase.symbols import symbols2numbers

from ...data.jobs import Job
from ...errors import UserError, some
from ...structures.structure import MAX_ATOMIC_NUMBER

SAME_ENERGY = 0.02  # eV, within which two jobs of one system may stand for each other
# The gases that make the adsorbate, each with its count. That is negative if it is given off.
Reaction = list[tuple[Fraction, Job]]


class Question(UserError):
    """Several readings fit."""


def counts_of(numbers: np.ndarray) -> np.ndarray:
    return np.bincount(numbers, minlength=MAX_ATOMIC_NUMBER + 1)


def chosen_gases(gases: list[Job], names: Sequence[str]) -> list[Job]:
    """Each name is a formula or a job's path."""
    if not names:
        return gases
    chosen: list[Job] = []
    for name in names:
        named = [job for job in gases if job.is_called(name)]
        named = named or [job for job in gases if _has_formula(job, name)]
        if not named:
            finished = some((gas.name for gas in gases), 12) or "none"
            raise UserError(f"--gas {name} is no finished gas job; those are {finished}.")
        chosen += [job for job in named if not any(job is other for other in chosen)]
    return chosen


def _has_formula(job: Job, formula: str) -> bool:
    try:
        numbers = np.array(symbols2numbers(formula), int)
    except (ValueError, KeyError):
        return False
    return np.array_equal(counts_of(numbers), counts_of(job.start.numbers))


def balanced(adsorbate: np.ndarray, formula: str, gases: list[Job]) -> Reaction:
    """A molecule that has a gas job of its own is referred to that.

    Otherwise only one reaction may fit.
    """
    jobs_of: dict[str, list[Job]] = {}
    for gas in gases:
        jobs_of.setdefault(gas.start.formula, []).append(gas)
    if formula in jobs_of:
        reactions = [[(Fraction(1), jobs_of[formula][0])]]
    else:
        reactions = _reactions(counts_of(adsorbate), [jobs[0] for jobs in jobs_of.values()])
    if not reactions:
        raise UserError(
            f"the gas jobs ({some(jobs_of, 12) or 'none'}) cannot make {formula}. Add the missing "
            "jobs, or give their total energies from the same DFT settings, as in --gas H2=-6.77."
        )
    if len(reactions) > 1:
        ways = " or from ".join(map(spelt, reactions[:3]))
        flags = " ".join(f"--gas {gas.start.formula}" for _, gas in reactions[0])
        raise Question(
            f"{formula} can be made from {ways}.\nName all the references that you want, as in "
            f"{flags}."
        )
    return [(count, only_job(jobs_of[gas.start.formula])) for count, gas in reactions[0]]


def only_job(alike: list[Job]) -> Job:
    """Of those for one gas."""
    if np.ptp([job.energy for job in alike]) > SAME_ENERGY:
        raise Question(
            f"the jobs {some(job.name for job in alike)} are all {alike[0].start.formula}, with "
            "different energies.\nName all the references that you want, this one by its "
            f"path, as in --gas {alike[0].name}."
        )
    return alike[0]


def _reactions(wanted: np.ndarray, gases: list[Job]) -> list[Reaction]:
    """The simplest that make the `wanted` counts of the elements, and need each of their gases."""
    table = np.array([counts_of(gas.start.numbers) for gas in gases]).reshape(-1, len(wanted))
    is_involved = table.any(0) | (wanted > 0)
    table = table[:, is_involved]
    wanted = wanted[is_involved]
    reactions = []
    for size in range(1, min(len(gases), len(wanted)) + 1):
        for subset in combinations(range(len(gases)), size):
            rows = table[list(subset)]
            counts, _, rank, _ = np.linalg.lstsq(rows.T, wanted, rcond=None)
            needs_each = rank == size and np.abs(counts).min() > 1e-6
            if needs_each and np.allclose(counts @ rows, wanted, atol=1e-6):
                fractions = [Fraction(count).limit_denominator(1000) for count in counts]
                reactions.append(list(zip(fractions, (gases[k] for k in subset), strict=True)))
        if len(reactions) > 1:
            break
    return reactions


def spelt(reaction: Reaction) -> str:
    """Such as `H2O - 1/2 H2`."""
    terms = []
    for count, gas in sorted(reaction, key=lambda term: -term[0]):
        sign = "+" if count > 0 else "-"
        factor = "" if abs(count) == 1 else f"{abs(count)} "
        terms.append(f"{sign} {factor}{gas.start.formula}")
    return " ".join(terms).removeprefix("+ ")
