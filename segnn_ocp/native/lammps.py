"""The user's LAMMPS: finding it, building the plugin against it, and running it."""

import hashlib
import os
import platform
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import UserError
from .compiling import BuildError, built, command_for, first_error, run_quietly

# Where its headers may be, from the folder of the program.
_HEADER_PLACES = (
    "../lib*/python*/site-packages/lammps/include/lammps",  # PyPI's
    "../include/lammps",  # an installed one
    "../src",  # built with CMake
    ".",  # built with make
)


@dataclass(frozen=True)
class Lammps:
    program: Path
    headers: Path
    help_text: str  # it says how the program was built

    @classmethod
    def found(cls, program: str | None = None, headers: Path | None = None) -> "Lammps":
        """By default it is `lmp` on the PATH, or else in this Python's environment."""
        folders = [os.environ.get("PATH", ""), str(Path(sys.executable).parent)]
        name = shutil.which(os.path.expanduser(program or "lmp"), path=os.pathsep.join(folders))
        if name is None:
            raise UserError(
                f"the LAMMPS program {program or 'lmp'} was not found. Name yours with --lmp, or "
                "install one with: pip install 'lammps[mpi]'"
            )
        path = Path(name).resolve()
        run = run_quietly([str(path), "-h"])
        help_text = run.stdout
        if "Massively Parallel Simulator" not in help_text:
            raise UserError(
                f"`{path} -h` does not answer as LAMMPS does: {first_error(run.stderr)}"
            )
        if not re.search(r"\bPLUGIN\b", help_text.partition("Installed packages")[2]):
            raise UserError(f"{path} was built without the PLUGIN package, which it needs.")
        return cls(path, _checked_headers(path, headers), help_text)

    @property
    def version(self) -> str:
        date = re.search(r"Simulator - (\d+ \w+ \d+)", self.help_text)
        return date[1] if date else "unknown"

    def plugin(self, density_order: int) -> Path:
        """Its place in the cache."""
        flags = [
            *("-isystem", str(self.headers)),
            *(word for folder in self._mpi_headers() for word in ("-isystem", str(folder))),
            *re.findall(r"-DLAMMPS_(?:SMALLBIG|BIGBIG|SMALLSMALL)", self.help_text)[:1],
            *("-DMPICH_SKIP_MPICXX", "-DOMPI_SKIP_MPICXX"),
            f'-DSEGNN_LAMMPS_VERSION="{self.version}"',
        ]
        if platform.system() == "Darwin":
            flags += ["-undefined", "dynamic_lookup"]
        contents = b"".join(file.read_bytes() for file in sorted(self.headers.glob("*.h")))
        depends_on = hashlib.sha256(contents + self.help_text.encode()).hexdigest()
        try:
            return built(command_for("for_lammps.cpp", density_order, flags), depends_on)
        except BuildError as error:
            raise UserError(f"the LAMMPS plugin cannot be built: {error}") from error

    def output_of(self, script: str, folder: Path) -> str:
        """It runs there, on one rank."""
        (folder / "in.lammps").write_text(script, encoding="utf-8")
        run = run_quietly([str(self.program), "-in", "in.lammps", "-log", "none"], folder)
        if run.returncode:
            raise UserError(f"{self.program} failed: {first_error(run.stdout + run.stderr)}")
        return run.stdout

    def _mpi_headers(self) -> Iterator[Path]:
        """They must be those of the MPI that LAMMPS was built with."""
        if "MPI STUBS" in self.help_text:
            yield from (self.headers / "STUBS", self.headers / "mpi")
        elif (beside := self.program.parents[1] / "include").joinpath("mpi.h").exists():
            yield beside
        elif wrapper := shutil.which("mpicxx"):
            shown = run_quietly([wrapper, "-show"]).stdout
            yield from (Path(word[2:]) for word in shlex.split(shown) if word.startswith("-I"))


def _checked_headers(program: Path, given: Path | None) -> Path:
    if given:
        places = [given, given / "src", given / "lammps", given / "include/lammps"]
    else:
        places = [
            place for pattern in _HEADER_PLACES for place in _matching(program.parent, pattern)
        ]
    for place in places:
        if (place / "pair.h").is_file():
            return place.resolve()
    raise UserError(
        f"LAMMPS's pair.h was not found {f'in {given}' if given else f'near {program}'}. Give the "
        "src folder of that very version as --lammps-headers."
    )


def _matching(folder: Path, pattern: str) -> list[Path]:
    return sorted(folder.glob(pattern)) if "*" in pattern else [folder / pattern]


def as_word(text: str) -> str | None:
    """For an input script, or None if LAMMPS cannot read it. It garbles all but ASCII.

    Within quotes, it leaves spaces, `#` and `$` alone.
    """
    if re.fullmatch(r"[\w./+@:-]+", text, re.ASCII):
        return text
    quote = next((quote for quote in "\"'" if quote not in text), None)
    return quote + text + quote if quote and text.isascii() and text.isprintable() else None
