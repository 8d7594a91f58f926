"""Force data of any format as one extxyz or aselmdb file, exactly as training takes them."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ...errors import UserError
from ...storage.extxyz import write_extxyz
from ...structures.structure import Structure
from ..convert import Split, converting, group_of, output_paths, refusal
from ..formats import cp2k
from ..formats.lmdb_file import write_ase_rows
from ..problems import Problems
from .options import FrameOptions
from .survey import frames_in, left_out
from .suspects import STATE_KEYS, find_suspects
from .trajectories import trajectories

log = logging.getLogger(__name__)


def convert_frames(
    sources: Sequence[str],
    out: Path,
    options: FrameOptions,
    split: Split | None,
    overwrite: bool,
    skip_bad: bool,
) -> dict[Path, int]:
    """Returns each file's count of frames.

    A split keeps trajectories together, unless it has a key.
    """
    if out.suffix.lower() not in (".extxyz", ".xyz", ".aselmdb"):
        raise UserError(
            f"with --forces, --out must be a folder or end in .extxyz or .aselmdb, not {out.name}."
        )
    files = options.labeller().files(sources)
    inputs = [*files, *(other for path in files for other in cp2k.files_beside(path))]
    with converting(inputs, out, split, overwrite, skip_bad):
        frames, problems = frames_in(files, options)
        return _write_frames(frames, problems, out, options, split, skip_bad)


def _write_frames(
    frames: list[Structure],
    problems: Problems,
    out: Path,
    options: FrameOptions,
    split: Split | None,
    skip_bad: bool,
) -> dict[Path, int]:
    paths = output_paths(out, split, overwrite=True)
    if problems and not (skip_bad and frames):
        raise refusal(problems, len(frames))
    for phrase in left_out(frames):
        log.info("Not learned: %s.", phrase)
    for suspects in find_suspects(frames):
        log.warning("%s.", suspects)
    frames = [
        frame for frame in frames if any(map(frame.weight_of, ("energy", "forces", "stress")))
    ]
    runs = trajectories(frames, options.trajectory_key)
    destinations = [""] * len(frames)
    if split:
        groups = [group_of(frame, split.key) for frame in frames] if split.key else runs
        destinations = split.assign(list(map(str, groups)))
    for name, path in paths.items():
        of_split = [
            as_atoms(frame, run)
            for frame, run, to in zip(frames, runs, destinations, strict=True)
            if to == name
        ]
        write = write_ase_rows if out.suffix.lower() == ".aselmdb" else write_extxyz
        write(path, of_split)
    if skip_bad:
        problems.list_beside(out)
    return {path: destinations.count(name) for name, path in paths.items()}


def as_atoms(frame: Structure, trajectory: int) -> Atoms:
    """A label of weight 0 is left out, and a force that is no label is NaN."""
    atoms = frame.to_atoms()
    results: dict[str, Any] = {}
    atoms.info = {
        "sid": frame.id,
        "trajectory": f"{Path(frame.source).name}#{trajectory}",
    }
    for key, value in frame.info.items():
        if key.lower() in ("config_type", *STATE_KEYS) and np.ndim(value) == 0:
            atoms.info[key.lower()] = value
    atoms.info |= {
        f"config_{target}_weight": weight for target, weight in frame.weights.items() if weight
    }
    if frame.weight_of("energy"):
        results["energy"] = frame.label
    if frame.weight_of("forces"):
        results["forces"] = np.where(frame.known_forces()[:, None], frame.forces, np.nan)  # type: ignore[arg-type]
    if frame.weight_of("stress"):
        results["stress"] = full_3x3_to_voigt_6_stress(frame.stress)
        atoms.info["stress_unit"] = "eV/Ang3"
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
