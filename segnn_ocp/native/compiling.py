"""Builds C++ with the system's compiler, and keeps the result for later processes."""

import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from ..errors import UserError
from ..storage.atomic import atomic_path

log = logging.getLogger(__name__)

SOURCES = Path(__file__).parent / "cpp"
_FLAGS = (
    "-std=c++17",
    "-O3",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-fPIC",
    "-pthread",
    "-shared",
)
_LONGEST_WAIT = 300  # seconds, for another process that builds the same


class BuildError(UserError):
    """Its text is a phrase that says why there is no library."""


def _words_of(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise BuildError(f"{variable} cannot be read: {error}") from error


def compiler() -> list[str]:
    """`CXX` names it, as for make."""
    chosen = _words_of("CXX")
    if chosen and not shutil.which(chosen[0]):
        raise BuildError(f"the compiler {chosen[0]}, which CXX names, was not found")
    found = chosen or [name for name in ("c++", "g++", "clang++") if shutil.which(name)][:1]
    if not found:
        raise BuildError("no C++ compiler was found; install g++ or clang++, or set CXX")
    return found


def command_for(source: str, density_order: int, flags: Sequence[str] = ()) -> list[str]:
    """The user's `SEGNN_OCP_CXXFLAGS` come last, so they win."""
    is_apple_arm = platform.machine() == "arm64"
    return [
        *compiler(),
        *_FLAGS,
        "-mcpu=native" if is_apple_arm else "-march=native",
        f"-DSEGNN_DENSITY_ORDER={density_order}",
        *flags,
        *_words_of("SEGNN_OCP_CXXFLAGS"),
        str(SOURCES / source),
    ]


def built(command: Sequence[str], depends_on: str = "") -> Path:
    """The library that the command makes. It is built once for each source, command and processor.

    `depends_on` stands for whatever else goes into it.
    """
    library = _cache_folder() / f"segnn-{_digest(tuple(command), depends_on)}.so"
    if _is_whole(library):
        return library
    lock = FileLock(library.with_suffix(".lock"))
    # The lock only saves work: without it, each process builds the same and renames it into place.
    with suppress(OSError, NotImplementedError):
        lock.acquire(timeout=_LONGEST_WAIT)
    try:
        if not _is_whole(library):
            log.info("Compiling the potential's step, once for this processor.")
            _compile(command, library)
    finally:
        lock.release()
    return library


def _compile(command: Sequence[str], library: Path) -> None:
    try:
        with atomic_path(library) as scratch:
            run = run_quietly([*command, "-o", str(scratch)])
            if run.returncode:
                raise BuildError(f"{command[0]} failed: {first_error(run.stderr)}")
            content = scratch.read_bytes() if scratch.exists() else b""
            if not content:
                raise BuildError(f"{command[0]} made no library")
            if platform.system() != "Darwin":  # whose signature must end the file
                scratch.write_bytes(content + _checksum(content))
    except UserError as error:
        raise BuildError(str(error)) from error


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _is_whole(library: Path) -> bool:
    """Loading a library that was cut short would crash the process."""
    try:
        content = library.read_bytes()
    except OSError:
        return False
    return platform.system() == "Darwin" or (
        len(content) > 4 and content[-4:] == _checksum(content[:-4])
    )


def run_quietly(command: Sequence[str], folder: Path | None = None) -> subprocess.CompletedProcess:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise BuildError(f"{command[0]} cannot be run: {error.strerror}") from error


def first_error(output: str) -> str:
    lines = output.splitlines() or ["it gave no reason"]
    return next((line for line in lines if "error" in line.lower()), lines[-1]).strip()[:300]


@cache
def _digest(command: tuple[str, ...], depends_on: str) -> str:
    """The compiler's macros name its version, and the instructions that it takes to be there."""
    *settings, source = command
    macros = run_quietly([*settings, "-dM", "-E", "-x", "c++", os.devnull]).stdout.splitlines()
    digest = hashlib.sha256(
        repr([settings, Path(source).name, sorted(macros), depends_on]).encode()
    )
    digest.update(repr(platform.libc_ver()).encode())
    for file in sorted(SOURCES.rglob("*.[ch]pp")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:20]


def _cache_folder() -> Path:
    """Where the home folder cannot be written, a process builds for itself alone."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "segnn-ocp")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder.absolute()
    return Path(_own_folder().name)


@cache
def _own_folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="segnn-ocp-")
