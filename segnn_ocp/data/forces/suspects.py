"""Signs that frames' labels are wrong. All of these checks are cheap, and none needs a model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import UserError, some
from ...structures.neighbors import wrap_offsets
from ...structures.structure import MAX_ATOMIC_NUMBER, Structure

_CHARGE_KEYS = {
    "charge": ("charge", "total_charge", "net_charge"),
    "spin": ("spin", "total_spin", "multiplicity", "spin_multiplicity"),
}
STATE_KEYS = (*_CHARGE_KEYS["charge"], *_CHARGE_KEYS["spin"])
_LARGEST_FORCE = 100.0  # eV/Å
_NET_FORCE = 0.05  # eV/Å for each atom; codes that do not remove their drift stay far below it
_ENERGY_OUTLIER = 1.5  # eV per atom, beyond ten times the usual deviation
_SMALL_MOVE = 0.25  # Å, within which the work of the forces is close to the trapezoid's
_FEWEST_PAIRS = 5


class Suspects(NamedTuple):
    """Frames with one kind of fault."""

    problem: str
    frames: list[Structure]

    def __str__(self) -> str:
        first = self.frames[0]
        records = some(frame.index for frame in self.frames if frame.source == first.source)
        return f"{len(self.frames):,} frame(s) {self.problem}: {first.source}, record(s) {records}"


def find_suspects(frames: Sequence[Structure]) -> list[Suspects]:
    with_forces = [
        frame for frame in frames if frame.forces is not None and frame.known_forces().any()
    ]
    suspects_by_kind = [
        *_disagreements(frames),
        Suspects(
            "have forces that are far from summing to zero",
            list(filter(_has_net_force, with_forces)),
        ),
        Suspects(
            f"have a force beyond {_LARGEST_FORCE:g} eV/Å",
            list(filter(_has_huge_force, with_forces)),
        ),
        Suspects("have an energy per atom far from all others", _energy_outliers(frames)),
        *_duplicates(frames),
    ]
    return [suspects for suspects in suspects_by_kind if suspects.frames]


def is_isolated_atom(frame: Structure) -> bool:
    if len(frame.numbers) != 1:
        return False
    is_named = str(frame.info.get("config_type", "")).lower().replace("_", "") == "isolatedatom"
    return is_named or not frame.pbc.any() or frame.cell_heights().min() >= 8.0


def refuse_mixed_states(frames: Sequence[Structure]) -> None:
    """The model sees neither charge nor spin, so it would learn the mean of several surfaces."""
    molecules = [frame for frame in frames if not is_isolated_atom(frame)]
    for quantity, keys in _CHARGE_KEYS.items():
        first_of: dict[float, Structure] = {}
        for frame in molecules:
            values = (np.asarray(value) for key, value in frame.info.items() if key.lower() in keys)
            stated = [
                round(value.item(), 2)
                for value in values
                if value.ndim == 0 and value.dtype.kind in "fiu"
            ]
            for state in stated[:1] or ([0] if quantity == "charge" else []):
                first_of.setdefault(state, frame)
        if len(first_of) > 1:
            (usual, first), (other, frame) = list(first_of.items())[:2]
            raise UserError(
                f"{frame.source}, record {frame.index}: its {quantity} is {other:g}, but that of "
                f"{first.source}, record {first.index} is {usual:g}, and the model sees neither.\n"
                "Train on one state at a time, or set allow_mixed_states (--allow-mixed-states) "
                "if the atoms alone decide it."
            )


def _has_net_force(frame: Structure) -> bool:
    assert frame.forces is not None
    return bool(frame.known_forces().all() and np.linalg.norm(frame.forces.mean(0)) > _NET_FORCE)


def _has_huge_force(frame: Structure) -> bool:
    assert frame.forces is not None
    return bool(np.abs(frame.forces).max() > _LARGEST_FORCE)


def _duplicates(frames: Sequence[Structure]) -> Iterator[Suspects]:
    seen: dict[bytes, Structure] = {}
    alike: list[Structure] = []
    unlike: list[Structure] = []
    for frame in frames:
        # which turns -0 into 0
        geometry = np.round(np.concatenate([frame.positions, frame.cell]), 5) + 0.0
        first = seen.setdefault(frame.numbers.tobytes() + geometry.tobytes(), frame)
        if first is not frame:
            both = first.weight_of("energy") and frame.weight_of("energy")
            (
                unlike if both and abs((first.label or 0) - (frame.label or 0)) > 0.01 else alike
            ).append(frame)
    yield Suspects("repeat an earlier geometry with another energy", unlike)
    yield Suspects("repeat an earlier one", alike)


def _energy_outliers(frames: Sequence[Structure]) -> list[Structure]:
    """Against a fit for each element, which is repeated without those that would pull
    it their way.
    """
    labelled = [
        frame for frame in frames if frame.weight_of("energy") and not is_isolated_atom(frame)
    ]
    if len(labelled) < 10:
        return []
    counts = np.array(
        [np.bincount(frame.numbers, minlength=MAX_ATOMIC_NUMBER + 1) for frame in labelled],
        np.float32,
    )
    sizes = counts.sum(1).astype(float)
    counts = counts[:, counts.any(0)].astype(float)
    shares = counts / sizes[:, None]
    energies = np.array([frame.label for frame in labelled]) / sizes
    weights = np.ones(len(labelled))
    for _ in range(12):
        fit = np.linalg.lstsq(shares * weights[:, None], energies * weights, rcond=None)[0]
        errors = np.abs(energies - shares @ fit)
        weights = np.maximum(errors, 0.05) ** -0.5
    return [
        labelled[index]
        for index in np.flatnonzero(errors > _ENERGY_OUTLIER + 10 * np.median(errors))
    ]


def _disagreements(frames: Sequence[Structure]) -> Iterator[Suspects]:
    """Between neighbouring frames, the energy changes by the work against the forces."""
    by_file: dict[str, list[tuple[Structure, float, float]]] = defaultdict(list)
    for before, frame in pairwise(frames):
        work = _work(before, frame)
        if work is not None:
            by_file[frame.source].append((frame, (frame.label or 0) - (before.label or 0), work))
    jumps = []
    for steps in by_file.values():
        ends, changes, works = (
            np.array(column, dtype=object) for column in zip(*steps, strict=True)
        )
        changes = changes.astype(float)
        works = works.astype(float)
        telling = np.abs(works) > max(np.median(np.abs(works)) / 2, 1e-9)
        ratios = changes[telling] / works[telling]
        ratio = float(np.median(ratios)) if len(ratios) >= _FEWEST_PAIRS else 1.0
        if abs(ratio - 1) > 0.25 and np.median(np.abs(ratios - ratio)) < 0.25 * abs(ratio):
            cause = (
                "the forces seem to be gradients"
                if abs(ratio + 1) < 0.25
                else "a unit seems to be wrong"
            )
            yield Suspects(
                f"change their energy by {ratio:.3g} times the work of their forces, so {cause}",
                list(ends),
            )
        else:
            jumps += list(ends[np.abs(changes - works) > 0.25 + np.abs(works)])
    yield Suspects("have an energy that jumps from the frame before, against their forces", jumps)


def _work(before: Structure, frame: Structure) -> float | None:
    """None unless the two are a small step apart, with all the labels that it takes."""
    if (
        before.forces is None
        or frame.forces is None
        or not (before.weight_of("energy") and frame.weight_of("energy"))
    ):
        return None
    same_system = before.source == frame.source and np.array_equal(before.numbers, frame.numbers)
    if not (same_system and np.abs(before.cell - frame.cell).max() < 1e-6):
        return None
    moves = wrap_offsets(frame, frame.positions - before.positions)
    lengths = np.linalg.norm(moves, axis=1)
    unknown = ~(before.known_forces() & frame.known_forces())
    if lengths.max() > _SMALL_MOVE or (lengths[unknown] > 1e-4).any():
        return None
    return float(-((before.forces + frame.forces) * moves).sum() / 2)
