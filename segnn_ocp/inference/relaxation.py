"""Many relaxations at once: each has its own ASE optimiser, and their forces come from
one batch.
"""

import copy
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
        found = (
            []
            if adsorbate is None
            else anomalies(self.start, Structure.from_atoms(self.atoms), adsorbate)
        )
        return [*found, "failed"] if self.failure else found

    def report_failure(self) -> None:
        if self.failure:
            log.warning("%s", self.start.error(f"stopped after {self.steps} steps: {self.failure}"))


class _Run:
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
        self.atoms = start.to_atoms()
        self.atoms.constraints = copy.deepcopy(list(start.constraints)) or self.atoms.constraints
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
        largest = float(np.linalg.norm(self.moving.get_forces(), axis=1).max())
        steps = 0
        frames = [frame]
        if self.latest is not None:
            earlier = self.latest.frames if self.settings.keeps_frames else self.latest.frames[:1]
            steps = self.latest.steps + 1
            frames = [*earlier, frame]
        self.latest = Relaxed(
            self.number,
            self.start,
            frames,
            steps,
            largest,
            largest < self.settings.fmax,
            prediction,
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
    runs = list[_Run]()
    while True:
        while sum(len(run.atoms) for run in runs) < batch_atoms:
            number, structure = next(waiting, (0, None))
            if structure is None:
                break
            predictor.check(structure)
            runs.append(_Run(number, structure, settings))
        if not runs:
            return
        results = list(_step(predictor, runs))
        runs = [run for run, result in zip(runs, results, strict=True) if result is None]
        yield from filter(None, results)


def _step(predictor: Predictor, runs: list[_Run]) -> Iterator[Relaxed | None]:
    try:
        predictions = list(
            predictor.predict(
                [run.structure() for run in runs], sum(len(run.atoms) for run in runs)
            )
        )
    except UserError as error:  # such as atoms that a poor model has driven together
        if len(runs) > 1:
            yield from (result for run in runs for result in _step(predictor, [run]))
        elif runs[0].latest is None:
            raise
        else:
            yield runs[0].latest._replace(failure=str(error).partition(": ")[2])
        return
    yield from map(_Run.advance, runs, predictions)
