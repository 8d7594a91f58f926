"""All frames of some sources as training takes them, and a summary of what was found."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ...console import progress
from ...errors import UserError, some
from ...structures.neighbors import check_geometry
from ...structures.structure import Structure
from ..formats.units import stated_units
from ..problems import Problems
from .frames import USUAL_KEYS, FrameLabeller
from .options import FrameOptions
from .suspects import is_isolated_atom, refuse_mixed_states
from .trajectories import trajectories


def read_frames(sources: Sequence[str], options: FrameOptions) -> tuple[list[Structure], Problems]:
    """The good frames, and the bad records."""
    return frames_in(options.labeller().files(sources), options)


def frames_in(paths: Sequence[Path], options: FrameOptions) -> tuple[list[Structure], Problems]:
    labeller = options.labeller()
    problems = Problems()

    def checked(frame: Structure) -> Structure:
        check_geometry(labeller.require(frame))
        return frame

    options.refuse_unused(paths)
    files = progress(paths, "Reading", "files")
    frames = [
        frame for path in files for frame in problems.sift(path, labeller.records(path), checked)
    ]
    for kind in USUAL_KEYS:  # a key that was named must be somewhere
        is_named = vars(labeller)[f"{kind}_key"] not in (None, "none")
        if frames and is_named and not any(labeller.keys_of(frame, kind) for frame in frames):
            raise labeller.missing(frames[0], kind)
    if not options.allow_mixed_states:
        refuse_mixed_states(frames)
    return frames, problems


def left_out(frames: Sequence[Structure]) -> list[str]:
    """A phrase for each kind of label that some frames have, but that is not learned from all."""
    phrases = []
    for target in ("energy", "forces", "stress"):
        present = [
            frame
            for frame in frames
            if (frame.label if target == "energy" else vars(frame)[target]) is not None
        ]
        switched_off = sum(not frame.weight_of(target) for frame in present)
        if 0 < len(present) < len(frames):
            phrases.append(f"{len(frames) - len(present):,} frame(s) have no {target}")
        if switched_off:
            phrases.append(f"{switched_off:,} have a weight of 0 on their {target}")
    unknown = sum(
        int(frame.unknown_forces.sum()) for frame in frames if frame.unknown_forces is not None
    )
    if unknown:
        phrases.append(
            f"{unknown:,} atom(s) have a force that is NaN, or that was zeroed because they are "
            "fixed"
        )
    return phrases


def summary_rows(frames: Sequence[Structure], options: FrameOptions) -> dict[str, str]:
    if not frames:
        raise UserError("there is no frame to summarise.")
    labeller = options.labeller()
    sizes = np.array([len(frame.numbers) for frame in frames])
    elements = sorted({number for frame in frames for number in frame.numbers.tolist()})
    energies = [
        (frame.label or 0) / len(frame.numbers) for frame in frames if frame.weight_of("energy")
    ]
    forces = [frame.forces[frame.known_forces()] for frame in frames if frame.forces is not None]
    stresses = [frame.stress for frame in frames if frame.weight_of("stress")]
    periodic = sum(bool(frame.pbc.any()) for frame in frames)
    return {
        "frames": (
            f"{len(frames):,} in {len(set(trajectories(frames, options.trajectory_key))):,} "
            f"trajectories, {periodic:,} of them periodic"
        ),
        "atoms": f"{sizes.sum():,} in all, {sizes.min()} to {sizes.max()} per frame",
        "elements": f"{len(elements)}: {' '.join(chemical_symbols[number] for number in elements)}",
        "keys": _counted(
            key for frame in frames for kind in USUAL_KEYS for key in labeller.keys_of(frame, kind)
        ),
        "units": _counted(_units_of(frame, labeller) for frame in frames),
        "energy, eV per atom": _range(energies),
        "forces, eV/Å": _range([rows for rows in forces if len(rows)]),
        "stress, eV/Å³": _range(stresses),
        "isolated atoms": _counted(frame.formula for frame in frames if is_isolated_atom(frame)),
        "config_type": _counted(
            str(frame.info["config_type"]) for frame in frames if "config_type" in frame.info
        ),
        "weighted frames": f"{sum(any(frame.weights.values()) for frame in frames):,}",
        "not learned": "; ".join(left_out(frames)) or "nothing",
    }


def _units_of(frame: Structure, labeller: FrameLabeller) -> str:
    given = {
        "energy": frame.energy_unit or labeller.unit,
        "forces": labeller.forces_unit,
        "stress": labeller.stress_unit,
    }
    units = {kind: unit for kind, unit in given.items() if unit} | stated_units(frame.info)
    return " and ".join(f"{kind} in {unit}" for kind, unit in units.items()) or "eV and Å assumed"


def _counted(names: Iterable[str]) -> str:
    return (
        some((f"{name} ({count:,})" for name, count in Counter(names).most_common()), 8) or "none"
    )


def _range(labels: list[Any]) -> str:
    if not labels:
        return "none"
    values = np.concatenate([np.ravel(label) for label in labels])
    return (
        f"{len(labels):,} frames, from {values.min():.6g} to {values.max():.6g}, deviation "
        f"{values.std():.4g}"
    )
