"""The one way in which commands write their results."""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from itertools import count
from pathlib import Path
from typing import IO, Any

from ..errors import UserError, some
from .atomic import atomic_path, holding_back, open_for_text, remove_leftovers, write_text
from .locks import locked
from .result_folder import LIST_OF_FILES, ResultFolder
from .signals import ending_like_ctrl_c, uninterrupted

log = logging.getLogger(__name__)


class Unfinished(Enum):
    """What becomes of the files of a run that ends early. They never replace a result."""

    DROPPED = auto()
    KEPT = auto()  # under their names if all are free, else as NAME_unfinished
    SET_ASIDE = auto()  # always as NAME_unfinished, and only if the run was stopped


class Outputs:
    """A command claims its paths first, then works, and writes by any function of `atomic`.

        with Outputs(inputs) as outputs:
            outputs.claim(path)
            write_text(path, long_work())

    A claim is refused if the path cannot be written, is an input, or is another run's. The claimed
    files stay hidden until the block ends, and then appear together.
    """

    def __init__(self, inputs: Iterable[Any] = (), unfinished: Unfinished = Unfinished.DROPPED):
        self._taken = {name for path in _paths_among(inputs) for name in _identities(path)}
        self._unfinished = unfinished
        self._files: list[Path] = []
        self._folders: list[ResultFolder] = []
        self._side_files: list[Path] = []
        self._hidden: dict[Path, Path] = {}  # for each file that was written, where it waits
        self._ending_if_unfinished: str | None = None
        self._saved: list[Path] = []
        self._stack = ExitStack()

    def claim(self, *outputs: Any) -> None:
        """Files that the user named. None and open files are passed over."""
        for path in _paths_among(outputs):
            self.reserve(path)
            remove_leftovers(path.parent, path.name)
            self._files.append(path)

    def claim_side_file(self, path: Path, is_ours: bool) -> None:
        """A file whose name is not the user's choice. An earlier one goes with its result."""
        self.claim(path)
        if path.exists() and not is_ours:
            raise UserError(
                f"{path} would be replaced, but is no part of an earlier result. Move it away, or "
                "choose another name for the output."
            )
        self._side_files.append(path)

    def claim_folder(self, path: Path, pattern: str, is_known_as_ours: bool = False) -> None:
        """As `ResultFolder` describes it."""
        self._check(path, is_folder=True)
        self._stack.enter_context(locked(path / ".segnn-ocp.lock", path))
        folder = ResultFolder(path, pattern, is_known_as_ours)
        for file in folder.earlier:
            self._check(file, is_folder=False)
        self._folders.append(folder)

    def reserve(self, path: Path, is_folder: bool = False) -> None:
        """Only checks and locks. It is for long work that a later run can go on with."""
        self._check(path, is_folder)
        self._stack.enter_context(locked(path.with_name(f".{path.name}.lock"), path))

    @contextmanager
    def stream(self, output: Any) -> Iterator[IO[str] | None]:
        """For rows that are written as they come. None and an open file are handed on."""
        if not isinstance(output, str | os.PathLike):
            yield output
            return
        early_end = None
        with atomic_path(Path(output).expanduser()) as scratch, open_for_text(scratch) as file:
            try:
                yield file
            except (KeyboardInterrupt, UserError) as error:  # the rows so far are whole
                if not file.tell():
                    raise
                early_end = error
        if early_end:
            raise early_end

    def write(self, output: Any, text: str) -> None:
        with self.stream(output) as stream:
            if stream:
                stream.write(text)

    def save_unfinished(self) -> None:
        """Shows what has been written so far, in case the process is killed."""
        if self._ending_if_unfinished is None:
            self._ending_if_unfinished = self._free_ending()
        self._saved += self._show(self._ending_if_unfinished)

    def __enter__(self) -> "Outputs":
        self._stack.enter_context(ending_like_ctrl_c())
        self._stack.enter_context(holding_back(self._hold))
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        with self._stack, uninterrupted():
            try:
                if error is None:
                    self._finish()
                elif self._keeps_work_after(error):
                    self.save_unfinished()
                    if self._saved:
                        places = some(dict.fromkeys(self._saved))
                        log.warning("the run has not finished; what it has is in %s.", places)
            finally:
                for scratch in self._hidden.values():
                    scratch.unlink(missing_ok=True)

    def _keeps_work_after(self, error: BaseException) -> bool:
        if self._unfinished is Unfinished.SET_ASIDE:
            return isinstance(error, KeyboardInterrupt)
        return self._unfinished is Unfinished.KEPT

    def _finish(self) -> None:
        shown = self._show("")
        if shown:
            for path in {*self._side_files, *self._saved}.difference(shown):
                path.unlink(missing_ok=True)

    def _check(self, path: Path, is_folder: bool) -> None:
        if self._taken & _identities(path):
            raise UserError(
                f"{path} is also an input or another output; choose another name for it."
            )
        self._taken |= _identities(path)
        _check_kind(path, is_folder)

    def _hold(self, path: Path, scratch: Path) -> bool:
        is_claimed = path in self._files or any(
            folder.holds(path) or path == folder.path / LIST_OF_FILES for folder in self._folders
        )
        if is_claimed:
            if path in self._hidden:
                self._hidden[path].unlink()
            self._hidden[path] = scratch
        return is_claimed

    def _free_ending(self) -> str:
        """One for all names, so that the files of two runs never lie mixed."""
        is_taken = any(map(os.path.lexists, self._files)) or any(f.earlier for f in self._folders)
        if self._unfinished is Unfinished.KEPT and not is_taken:
            return ""
        places = [*self._files, *(folder.path for folder in self._folders)]
        endings = ("_unfinished" + (f"_{number}" if number > 1 else "") for number in count(1))
        return next(e for e in endings if not any(_with(e, place).exists() for place in places))

    def _show(self, ending: str) -> list[Path]:
        """Returns the files and folders that got something. All writing precedes all moving."""
        moves = {path: _with(ending, path) for path in self._files if path in self._hidden}
        shown = list(moves.values())
        outdated: list[Path] = []
        for folder in self._folders:
            contents = {p.name: scratch for p, scratch in self._hidden.items() if folder.holds(p)}
            if not contents and (ending or not folder.earlier):
                continue
            write_text(folder.path / LIST_OF_FILES, folder.listing(contents) + "\n")
            target = _with(ending, folder.path)
            moves |= {folder.path / name: target / name for name in (*contents, LIST_OF_FILES)}
            outdated += [] if ending else folder.outdated_by(contents)
            shown.append(target)
        with uninterrupted():
            for path, target in moves.items():
                target.parent.mkdir(exist_ok=True)
                shutil.move(self._hidden.pop(path), target)
            for path in outdated:
                path.unlink(missing_ok=True)
        return shown


def _with(ending: str, path: Path) -> Path:
    if not ending:
        return path
    path = path if path.name not in ("", "..") else path.resolve()
    return path.with_name(f"{path.stem}{ending}{path.suffix}")


def _paths_among(values: Iterable[Any]) -> list[Path]:
    return [Path(value).expanduser() for value in values if isinstance(value, str | os.PathLike)]


def _identities(path: Path) -> set[object]:
    """Links, and names that differ only in case on some disks, lead to one file."""
    names: set[object] = {os.path.realpath(path)}
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:
            names.add((status.st_dev, status.st_ino))
    return names


def _check_kind(path: Path, is_folder: bool) -> None:
    if path.exists() and not (path.is_dir() if is_folder else path.is_file()):
        found = "folder" if path.is_dir() else "file" if path.is_file() else "device or a pipe"
        needed = "folder" if is_folder else "file"
        raise UserError(f"cannot write {path}: it is a {found}, but a {needed} is needed.")
    nearest = next((place for place in path.absolute().parents if place.exists()), path)
    if not nearest.is_dir():
        raise UserError(f"cannot write {path}: {nearest} is a file, not a folder.")
