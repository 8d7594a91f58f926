"""A folder in which some files are one result, which a later run replaces as a whole."""

import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import UserError, some

LIST_OF_FILES = ".segnn-ocp-files.json"


class ResultFolder:
    """The result is the files whose names fit the pattern.

    A hidden list says which files were written, so that no other one is ever deleted. A folder
    that `is_known_as_ours` needs no list.
    """

    def __init__(self, path: Path, pattern: str, is_known_as_ours: bool = False) -> None:
        self.path = path
        self.pattern = pattern
        self.earlier = [file for file in sorted(path.glob("*")) if self.holds(file)]
        self._listed: dict[str, str] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._listed = dict(json.loads((path / LIST_OF_FILES).read_bytes())["files"])
        foreign = [
            file.name for file in self.earlier if self._listed.get(file.name) != _digest(file)
        ]
        if foreign and (self._listed or not is_known_as_ours):
            raise UserError(
                f"{path} holds {some(foreign, 3)}, which would lie mixed with the new files. "
                "Move them away, or choose another folder."
            )

    def holds(self, file: Path) -> bool:
        return file.parent == self.path and re.fullmatch(self.pattern, file.name) is not None

    def listing(self, contents: dict[str, Path]) -> str:
        """The list's text, once the files of these names have these files' contents."""
        of_other_results = {
            name: digest
            for name, digest in self._listed.items()
            if not self.holds(self.path / name)
        }
        digests = {name: _digest(file) for name, file in contents.items()}
        return json.dumps({"format_version": 1, "files": of_other_results | digests}, indent=2)

    def outdated_by(self, names: Iterable[str]) -> list[Path]:
        kept = set(names)
        return [file for file in self.earlier if file.name not in kept]


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""
