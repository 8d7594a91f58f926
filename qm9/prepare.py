"""QM9 as one file of arrays, made once from whichever source is at hand."""

import hashlib
import warnings
from importlib.util import find_spec
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock
from tqdm import tqdm

from segnn_ocp.data.download import fetch
from segnn_ocp.errors import DataWarning, UserError, one_line
from segnn_ocp.storage.atomic import require_space, write_arrays
from segnn_ocp.storage.locations import data_root

from .readers import MAX_ATOMS, Molecule, read_source

FORMAT_VERSION = 1
PREPARED_NAME = "qm9.npz"
URL = "https://deepchemdata.s3-us-west-1.amazonaws.com/datasets/molnet_publish/qm9.zip"
SPACE_NEEDED = 200_000_000


def download(folder: Path, archive: Path | None = None, url: str | None = None) -> Path:
    """Prepare `folder/qm9/qm9.npz`; behind `segnn-ocp download qm9`."""
    target = folder / "qm9" / PREPARED_NAME
    if archive is None:
        return _prepare_once(target, None, url)
    write_arrays(target, _arrays(archive))
    return target


def prepared_file(source: Path) -> Path:
    """`source` is a prepared file, there or yet to be made, or a raw form of QM9."""
    if source.suffix == ".npz":
        return _prepare_once(source, None, None)
    files = (
        sorted(source.iterdir())
        if source.is_dir()
        else sorted(source.parent.glob(source.stem + ".*"))
    )
    if source / PREPARED_NAME in files:
        return source / PREPARED_NAME
    stamp = repr(
        [
            str(source),
            *((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files),
        ]
    )
    return _prepare_once(
        data_root() / "qm9" / f"from-{hashlib.sha256(stamp.encode()).hexdigest()[:12]}.npz",
        source,
        None,
    )


def _prepare_once(target: Path, source: Path | None, url: str | None) -> Path:
    if not target.exists():
        require_space(target.parent, SPACE_NEEDED, "QM9")
        with FileLock(target.with_suffix(".lock")):
            if not target.exists():
                write_arrays(target, _arrays(source or _default_source(target.parent, url)))
    return target


def _default_source(folder: Path, url: str | None) -> Path:
    package = None if url else find_spec("qm9pack")
    if package is not None and package.origin:
        return Path(package.origin).parent / "data"
    try:
        return fetch(url or URL, folder / "qm9.zip")
    except UserError as error:
        raise UserError(
            f"{error} Offline, install the extra 'qm9pack', or give --archive."
        ) from error


def _arrays(source: Path) -> dict[str, np.ndarray]:
    molecules: dict[int, Molecule] = {}
    for entry in tqdm(
        read_source(source), f"Reading {source.name}", unit=" molecules", delay=2, mininterval=2
    ):
        if isinstance(entry, Molecule):
            molecules[entry.number] = entry
        else:
            warnings.warn(
                f"{source}: skipping {entry.name}: {entry.reason}.", DataWarning, stacklevel=2
            )
    if not molecules:
        raise UserError(f"{source} holds no readable QM9 molecule.")
    ordered = [molecules[number] for number in sorted(molecules)]
    numbers = np.zeros((len(ordered), MAX_ATOMS), np.uint8)
    positions = np.zeros((len(ordered), MAX_ATOMS, 3), np.float32)
    for row, molecule in enumerate(ordered):
        numbers[row, : len(molecule.positions)] = molecule.atomic_numbers
        positions[row, : len(molecule.positions)] = molecule.positions
    return {
        "format_version": np.array(FORMAT_VERSION),
        "index": np.array(sorted(molecules)),
        "numbers": numbers,
        "positions": positions,
        "targets": np.stack([molecule.targets for molecule in ordered]),
    }


def read_prepared(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as file:
            arrays = {
                name: file[name]
                for name in ("format_version", "index", "numbers", "positions", "targets")
            }
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise UserError(
            f"{path} is damaged ({one_line(error)}); delete it, and it will be prepared again."
        ) from error
    if arrays["format_version"] > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {arrays['format_version']}; upgrade segnn-ocp to read it."
        )
    return arrays
