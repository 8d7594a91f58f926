"""Frames with energies, forces and stress, and the trajectories that they belong to."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.stress import voigt_6_to_full_3x3_stress

from ..atoms.neighbors import wrap_offsets
from ..atoms.structure import Structure
from ..errors import UserError, some
from .files import RELAXATION_FIRST, RELAXATION_FORMATS, find_files, format_by_name
from .labels import group_value
from .reader import read_structures
from .units import IN_EV, agreed_unit
from .vasp.output import UNCONVERGED_KEY

log = logging.getLogger(__name__)
# As ASE, MACE, NequIP, GAP and OC20 write them, in any letter case.
USUAL_KEYS = {
    "energy": ("energy", "ref_energy", "total_energy", "dft_energy", "y"),
    "forces": ("forces", "ref_forces", "force", "dft_forces", "dft_force"),
    "stress": ("stress", "ref_stress", "dft_stress"),
    "virial": ("virial", "virials", "ref_virials", "ref_virial", "dft_virial"),
}
_TRAJECTORY_KEYS = ("trajectory", "traj", "trajectory_id", "traj_id", "sid")
_NEXT_FRAME = 0.2  # Å, the root mean square move below which a frame continues the one before


@dataclass(frozen=True)
class FrameLabeller:
    """A key that is None stands for the usual ones. `unit` is that of energies, and per Å of forces."""

    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    unit: str | None = None
    allow_unconverged: bool = False

    def files(self, sources: Sequence[str]) -> list[Path]:
        return find_files(sources, RELAXATION_FIRST)

    def read(self, path: Path) -> Iterator[Structure]:
        frames: Iterable[Structure] = read_structures(path, frames=True)
        if format_by_name(path) in RELAXATION_FORMATS:
            written = [frame for frame in frames if "forces" in frame.info]
            frames = [frame for frame in written if self.allow_unconverged or not frame.info.get(UNCONVERGED_KEY)]
            if not written:
                raise UserError(f"{path} holds no forces; VASP writes them at every step with NWRITE = 1 or more.")
            if skipped := len(written) - len(frames):
                log.warning("%s: skipped %d step(s) that hit NELM; allow_unconverged takes them.", path, skipped)
        return map(self.label, frames)

    def label(self, frame: Structure) -> Structure:
        if frame.energy_unit not in (None, "eV", self.unit):
            raise frame.error(
                f"its energies are in {frame.energy_unit}. If its forces are in {frame.energy_unit} per Å, "
                "set energy_unit; otherwise convert them to eV and Å."
            )
        factor = IN_EV[agreed_unit(frame.energy_unit, self.unit, frame.source) or "eV"]
        energy, forces = self._numbers(frame, "energy", 1), self._numbers(frame, "forces", frame.positions.size)
        stress = self._stress(frame) if frame.pbc.any() else None
        return replace(
            frame,
            label=None if energy is None else factor * energy.item(),
            forces=None if forces is None else factor * forces.reshape(-1, 3),
            stress=None if stress is None else factor * stress,
        )

    def require(self, frame: Structure) -> Structure:
        if frame.label is not None and frame.forces is not None:
            return frame
        if "y_relaxed" in frame.info:
            raise frame.error("this is IS2RE data, with no energy and forces of this geometry. Use configs/is2re.")
        kind = "energy" if frame.label is None else "forces"
        raise frame.error(
            f"it has no {vars(self)[f'{kind}_key'] or kind} (its keys: {some(frame.info, 8) or 'none'}). "
            f"Name them with --dataset.train.{kind}_key."
        )

    def _stress(self, frame: Structure) -> np.ndarray | None:
        """A virial is minus the stress times the volume."""
        stress = None if self.virial_key else self._numbers(frame, "stress", 6, 9)
        values = self._numbers(frame, "virial", 6, 9) if stress is None and not self.stress_key else stress
        if values is None or not (volume := abs(np.linalg.det(frame.cell))):
            return None
        matrix = voigt_6_to_full_3x3_stress(values) if values.size == 6 else values.reshape(3, 3)
        return matrix if stress is not None else -matrix / volume

    def _numbers(self, frame: Structure, kind: str, *sizes: int) -> np.ndarray | None:
        given = vars(self)[f"{kind}_key"]
        keys = [key for key in frame.info if (key == given if given else key.lower() in USUAL_KEYS[kind])]
        found = [_finite(frame, key, sizes) for key in keys]
        if any(other.shape != found[0].shape or not np.allclose(other, found[0], 0, 1e-5) for other in found[1:]):
            raise frame.error(f"its {' and '.join(keys)} differ; choose one with --dataset.train.{kind}_key.")
        return found[0] if found else None


def _finite(frame: Structure, key: str, sizes: Sequence[int]) -> np.ndarray:
    values = np.asarray(frame.info[key])
    if values.dtype.kind not in "fiu" or values.size not in sizes or not np.isfinite(values).all():
        raise frame.error(f"its {key} should be {' or '.join(map(str, sizes))} finite number(s).")
    return values.astype(float).ravel()


def trajectories(frames: Iterable[Structure], key: str | None = None) -> list[int]:
    """A number for each frame's trajectory: by a key, by its file if that is one run, or as the atoms move on."""
    numbers: dict[Any, int] = {}
    found: list[int] = []
    before = None
    for frame in frames:
        named = key or next((name for name in _TRAJECTORY_KEYS if name in frame.info), None)
        name = str(group_value(frame, named)) if named else None
        # An id that is new in each frame names no trajectory.
        continues = before is not None and named in (None, "sid") and not key and _continues(before, frame)
        number = numbers.get(name, found[-1] if continues else len(found))
        if name is not None:
            numbers[name] = number
        found.append(number)
        before = frame
    return found


def _continues(before: Structure, frame: Structure) -> bool:
    if before.source != frame.source or not np.array_equal(before.numbers, frame.numbers):
        return False
    moves = wrap_offsets(frame, frame.positions - before.positions)
    is_one_run = format_by_name(Path(frame.source)) in ("traj", *RELAXATION_FORMATS)
    return is_one_run or bool((moves**2).sum(1).mean() < _NEXT_FRAME**2)
