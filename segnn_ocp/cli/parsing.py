"""argparse with short errors that suggest the nearest flag."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from ..errors import UserError, nearest


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")

    def read(self, words: list[str]) -> argparse.Namespace:
        for word in words[: words.index("--") if "--" in words else None]:
            if word.startswith("--") and word.split("=")[0] not in self.flags():
                self.reject(word)
        arguments = self.parse_intermixed_args(words)
        if getattr(arguments, "imports", None):
            from ..models.imports import import_users_code

            import_users_code(arguments.imports)
        return arguments

    def add_import_option(self) -> None:
        text = "a file or module of yours that registers a layer or another part; may be repeated"
        self.add_argument(
            "--import", dest="imports", action="append", default=[], metavar="FILE", help=text
        )

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]

    def reject(self, word: str, more_flags: tuple[str, ...] = ()) -> NoReturn:
        flag = word.split("=")[0]
        if not flag.startswith("-"):
            self.error(f"unexpected argument {word!r}")
        raise UserError(f"unknown flag {flag}; {nearest(flag, [*self.flags(), *more_flags])}")


def positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError(f"must be positive, not {text}")
        return kind(text)

    return number
