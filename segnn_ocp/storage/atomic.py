"""Files that appear whole or not at all."""

import glob
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any
from uuid import uuid4
from zipfile import ZipFile

from ..errors import UserError

# Given a path and its finished scratch file, it says whether it will put that in place itself.
Holder = Callable[[Path, Path], bool]
_holders: ContextVar[tuple[Holder, ...]] = ContextVar("holders", default=())


@contextmanager
def holding_back(holder: Holder) -> Iterator[None]:
    token = _holders.set((holder, *_holders.get()))
    try:
        yield
    finally:
        _holders.reset(token)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{uuid4().hex[:8]}.partial")
    is_held = False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        is_held = any(holds(path, scratch) for holds in _holders.get())
        if not is_held:
            scratch.replace(path)
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror or error}. "
            "Nothing was overwritten; free space or choose another place."
        ) from error
    finally:
        if not is_held:
            with suppress(OSError):
                scratch.unlink()


def remove_leftovers(folder: Path, name: str | None = None) -> None:
    """Delete the scratch files of a writer that was killed: all, or those for one name."""
    for leftover in folder.glob(f".{glob.escape(name) if name else '*'}.{'[0-9a-f]' * 8}.partial"):
        leftover.unlink(missing_ok=True)


def open_for_text(path: Path) -> IO[str]:
    """A file's name, and so an id, may hold bytes that are no UTF-8."""
    return path.open("w", encoding="utf-8", errors="backslashreplace", newline="")


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch, open_for_text(scratch) as file:
        file.write(text)


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As `np.savez`, which after a full disk leaves its archive open and prints a traceback."""
    import numpy as np  # which --help does not wait for

    with atomic_path(path) as scratch, ZipFile(scratch, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)


def require_space(folder: Path, needed: int, purpose: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    free = shutil.disk_usage(folder).free
    if free < needed:
        raise UserError(
            f"{purpose} needs {needed / 1e9:.1f} GB in {folder}, but {free / 1e9:.1f} GB are free. "
            "Free space, or set SEGNN_OCP_DATA to a folder on a larger disk."
        )
