"""Samples as arrays `[trajectories, particles, ...]`: simulated and cached, or read from `.npy`
files.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from zipfile import BadZipFile

import numba
import numpy as np
from filelock import FileLock
from tqdm import tqdm

from segnn_ocp.errors import DataWarning, UserError, one_line, some
from segnn_ocp.storage.atomic import write_arrays

from .simulate import charged_sample, gravity_sample

Arrays = dict[str, np.ndarray]
FORMAT_VERSION = 1
CHUNK = 100  # trajectories per cache file; an interrupted generation loses at most one
SPLITS = ("train", "val", "test")
INPUT_FRAME = 30
TARGET_FRAME = 40


def simulated(root: Path, system: str, particles: int, seed: int, split: str, count: int) -> Arrays:
    """The first `count` trajectories of a split, simulating those that the cache lacks."""
    folder = root / f"{system}-{particles}-seed{seed}-v{FORMAT_VERSION}"
    paths = [folder / f"{split}-{start:06d}.npz" for start in range(0, count, CHUNK)]
    sample = charged_sample if system == "charged" else gravity_sample

    def trajectory(index: int) -> Arrays:
        return sample(np.random.default_rng([seed, SPLITS.index(split), index]), particles)

    if not all(path.exists() for path in paths):
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"), ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:
            missing = [number for number, path in enumerate(paths) if not path.exists()]
            with tqdm(
                desc=f"Simulating {system} {split}",
                total=len(missing) * CHUNK,
                delay=2,
                mininterval=2,
            ) as bar:
                for number in missing:
                    samples = list(
                        pool.map(trajectory, range(number * CHUNK, (number + 1) * CHUNK))
                    )
                    write_arrays(
                        paths[number],
                        {
                            key: np.array([s[key] for s in samples], np.float32)
                            for key in samples[0]
                        },
                    )
                    bar.update(CHUNK)
    chunks = [_read_chunk(path) for path in paths]
    return {key: np.concatenate([chunk[key] for chunk in chunks])[:count] for key in chunks[0]}


def _read_chunk(path: Path) -> Arrays:
    try:
        with np.load(path) as chunk:
            return dict(chunk)
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise UserError(
            f"{path} is damaged ({one_line(error)}); delete it, and it will be simulated again."
        ) from error


def find_npy(source: Path, split: str) -> Path | None:
    """The split's `loc_*.npy` if `source` is such a file or a folder of them, as EGNN's code
    writes.
    """
    if source.suffix == ".npy":
        if not source.name.startswith("loc_") or not source.is_file():
            raise UserError(
                f"{source}: give an existing loc_*.npy file, with vel_* and charges_* beside it."
            )
        return source
    files = sorted(source.glob("loc_*.npy"))
    # val is spelt valid there
    matches = [path for path in files if path.name.startswith(f"loc_{split}")]
    if len(files) == 1 and not matches:
        warnings.warn(
            f"{source} has no loc_{split}* file, so {files[0].name} serves as that split.",
            DataWarning,
            stacklevel=2,
        )
    if len(matches) == 1 or len(files) <= 1:
        return next(iter(matches or files), None)
    raise UserError(
        f"{source} holds {some(path.name for path in files)}; set dataset.{split}.src to one of "
        "them."
    )


def read_npy(locations: Path) -> Arrays:
    def load(kind: str) -> np.ndarray:
        path = locations.with_name(kind + locations.name.removeprefix("loc"))
        try:
            return np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise UserError(f"cannot read {path}: {one_line(error)}") from error

    loc = load("loc")
    vel = load("vel")
    charges = load("charges")
    shaped = loc.ndim == 4 and loc.shape[1] > TARGET_FRAME and loc.shape[2] == 3 and len(loc) > 0
    if not shaped or vel.shape != loc.shape or charges.size != len(loc) * loc.shape[3]:
        raise UserError(
            f"{locations}: expected loc and vel as [trajectories, {TARGET_FRAME + 1} or more "
            f"frames, 3, particles] and a charge per particle, got {loc.shape}, {vel.shape} and "
            f"{charges.shape}."
        )
    frames = {
        "pos": loc[:, INPUT_FRAME],
        "vel": vel[:, INPUT_FRAME],
        "pos_target": loc[:, TARGET_FRAME],
    }
    arrays = {name: frame.transpose(0, 2, 1) for name, frame in frames.items()} | {
        "charge": charges.reshape(len(loc), -1)
    }
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise UserError(
                f"{locations}, trajectory {np.argwhere(~np.isfinite(values))[0, 0]}: {name} is "
                "not finite."
            )
    return {name: np.array(values, dtype=np.float32, order="C") for name, values in arrays.items()}
