"""Importing the files and modules that a user names, so that they register their parts."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from ..errors import UserError, one_line


def located(name: str | Path, folder: Path | None = None) -> str:
    """A file as its absolute path, looked for beside the config and then here.

    A module's name stays as it is.
    """
    if not str(name).lower().endswith(".py"):
        return str(name)
    path = Path(name).expanduser()
    for place in (folder or Path(), Path()):
        if (place / path).is_file():
            return str((place / path).resolve())
    raise UserError(f"imports: there is no file {name}.")


def import_users_code(names: str | Path | Iterable[str | Path], folder: Path | None = None) -> None:
    """Each is a `.py` file or a module, and runs once in a process.

    `folder` is that of the config.
    """
    if isinstance(names, str | Path):
        names = [names]
    for given in names:
        name = located(given, folder)
        try:
            if name.lower().endswith(".py"):
                _import_file(Path(name))
            else:
                with _searching([folder or Path(), Path()]):
                    importlib.import_module(name)
        except Exception as error:  # the user's code can fail in any way
            problem = f"{type(error).__name__}{_line_of(error)}: {one_line(error)}"
            raise UserError(f"imports: cannot import {given}: {problem}") from error


def _import_file(path: Path) -> None:
    name = path.stem
    if _file_of(name) == path or _file_of("__main__") == path:
        return
    if name in sys.modules or not name.isidentifier():
        name = f"segnn_ocp_import_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
        if name in sys.modules:
            return
    spec = spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("its name must end in .py")
    module = module_from_spec(spec)
    sys.modules[name] = module
    try:
        with _searching([path.parent]):
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise


def _file_of(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).resolve() if file else None


@contextmanager
def _searching(folders: list[Path]) -> Iterator[None]:
    wanted = dict.fromkeys(str(folder.absolute()) for folder in folders)
    added = [name for name in wanted if name not in sys.path]
    sys.path.extend(added)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:] = [name for name in sys.path if name not in added]


def _line_of(error: Exception) -> str:
    """The line of the imported file that failed. A syntax error names its own."""
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"
    ]
    return f" in line {frames[0].lineno}" if frames and not isinstance(error, SyntaxError) else ""
