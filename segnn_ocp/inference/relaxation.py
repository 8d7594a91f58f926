"""Many relaxations at once: each has its own ASE optimiser, and all share one batch."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ..errors import UserError
from ..structures.anomalies import anomalies
from ..structures.structure import Structure
from ..trust.flags import words_of
from .predictor import BATCH_ATOMS, Prediction, Predictor

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    fmax: float = 0.03  # eV/Å
    steps: int = 300
    cell: bool = False
    optimizer: dict[str, Any] = field(default_factory=dict)  # arguments of ASE's LBFGS
    keeps_frames: bool = False


class Relaxed(NamedTuple):
    number: int  # among the given structures
    start: Structure
    frames: list[Atoms]  # with their results: the first, the last, and if asked all between
    steps: int
    largest_force: float
    converged: bool
    prediction: Prediction  # of the last frame
    failure: str = ""  # why it could not go on

    @property
    def atoms(self) -> Atoms:
        return self.frames[-1]

    @property
    def energy(self) -> float:
        return self.prediction.value

    def flags(self, adsorbate: np.ndarray | None) -> list[str]:
        """What went wrong, apart from running out of steps.

        `adsorbate` is the mask of the atoms to watch.
        """
        flags = words_of(self.prediction.results.get("flags", ""))
        if adsorbate is not None:
            flags += anomalies(self.start, Structure.from_atoms(self.atoms), adsorbate)
        if self.failure:
            flags.append("failed")
        return flags

    def report_failure(self) -> None:
        if self.failure:
            log.warning("%s", self.start.error(f"stopped after {self.steps} steps: {self.failure}"))


class _Run:
    """One relaxation that is under way."""

    def __init__(self, number: int, start: Structure, settings: Settings) -> None:
        from ase.filters import FrechetCellFilter
        from ase.optimize import LBFGS

        if settings.cell and not start.pbc.all():
            raise start.error(
                "only a structure that is periodic in all three directions can relax its cell."
            )
        self.number = number
        self.start = start
        self.settings = settings
        self.atoms = start.to_constrained_atoms()
        self.moving = FrechetCellFilter(self.atoms) if settings.cell else self.atoms
        self.optimizer = LBFGS(self.moving, logfile=None, **settings.optimizer)
        self.latest: Relaxed | None = None

    def structure(self) -> Structure:
        return replace(
            self.start, positions=self.atoms.positions.copy(), cell=self.atoms.cell.array.copy()
        )

    def advance(self, prediction: Prediction) -> Relaxed | None:
        """Takes a step, or returns the result."""
        results = {
            "energy": prediction.value,
            "free_energy": prediction.value,
            "forces": prediction.forces,
        }
        frame = self.atoms.copy()
        for atoms in (self.atoms, frame):
            atoms.calc = SinglePointCalculator(atoms, **results, stress=prediction.stress)
        largest_force = float(np.linalg.norm(self.moving.get_forces(), axis=1).max())
        steps = 0
        frames = [frame]
        if self.latest is not None:
            earlier = self.latest.frames if self.settings.keeps_frames else self.latest.frames[:1]
            steps = self.latest.steps + 1
            frames = [*earlier, frame]
        converged = largest_force < self.settings.fmax
        self.latest = Relaxed(
            self.number, self.start, frames, steps, largest_force, converged, prediction
        )
        if self.latest.converged or steps >= self.settings.steps:
            return self.latest
        self.optimizer.step()
        return None


def relax(
    predictor: Predictor,
    structures: Iterable[Structure],
    settings: Settings,
    batch_atoms: int = BATCH_ATOMS,
) -> Iterator[Relaxed]:
    """Yields each as it ends. Its place in the batch then goes to the next structure."""
    if not predictor.has_forces or (settings.cell and not predictor.has_stress):
        needed = "gradient forces" if settings.cell else "forces"
        raise UserError(
            f"relaxing needs a checkpoint with {needed}; train one with configs/s2ef/small.yml."
        )
    return _relaxed(predictor, structures, settings, batch_atoms)


def _relaxed(
    predictor: Predictor, structures: Iterable[Structure], settings: Settings, batch_atoms: int
) -> Iterator[Relaxed]:
    waiting = enumerate(structures)
    runs: list[_Run] = []
    while True:
        while _atom_count(runs) < batch_atoms:
            number, structure = next(waiting, (0, None))
            if structure is None:
                break
            predictor.check(structure)
            runs.append(_Run(number, structure, settings))
        if not runs:
            return
        results = _step(predictor, runs)
        runs = [run for run, result in zip(runs, results, strict=True) if result is None]
        yield from (result for result in results if result is not None)


def _atom_count(runs: list[_Run]) -> int:
    return sum(len(run.atoms) for run in runs)


def _step(predictor: Predictor, runs: list[_Run]) -> list[Relaxed | None]:
    """For each run its result, or None if it goes on."""
    structures = [run.structure() for run in runs]
    try:
        predictions = list(predictor.predict(structures, _atom_count(runs)))
    except UserError as error:  # such as atoms that a poor model has driven together
        if len(runs) > 1:  # one by one, to find out which it was
            return [_step(predictor, [run])[0] for run in runs]
        if runs[0].latest is None:
            raise
        return [runs[0].latest._replace(failure=str(error).partition(": ")[2])]
    return [run.advance(prediction) for run, prediction in zip(runs, predictions, strict=True)]
