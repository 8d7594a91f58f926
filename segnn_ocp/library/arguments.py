"""Checking the library's arguments, so that every mistake is a `UserError`."""

import inspect
import os
from collections.abc import Callable, Iterable
from functools import wraps
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import IO, Any, ParamSpec, TypeAlias, TypeVar

from ..errors import UserError, nearest
from ..storage.locations import checkpoint_path

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
TextOutput: TypeAlias = str | Path | IO[str] | None
Imports: TypeAlias = str | Path | Iterable[str | Path]


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A misspelt argument and a file that cannot be opened are the user's to mend, too.

    None stands for an argument's default, unless that is a switch.
    """
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs:
            if name not in signature.parameters:
                hint = nearest(name, signature.parameters)
                raise UserError(f"{function.__name__}() has no argument {name}; {hint}")
        try:
            given = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise UserError(f"{function.__name__}(): {error}.") from None
        for name, value in given.arguments.items():
            default = signature.parameters[name].default
            if value is None and default is not signature.empty and not isinstance(default, bool):
                given.arguments[name] = default
        try:
            return function(*given.args, **given.kwargs)
        except OSError as error:
            if error.filename is None:
                raise
            raise UserError(f"{error.filename}: {error.strerror}") from error

    return call


def require_positive(kind: type, **arguments: Any) -> None:
    """Each is None, or a finite `int` or `float` above zero."""
    for name, value in arguments.items():
        is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(
            value, bool
        )
        if value is not None and not (is_number and 0 < value < float("inf")):
            raise UserError(
                f"{name} must be a positive {'whole ' if kind is int else ''}number, not {value!r}."
            )


def as_path(name: str, value: Any) -> Path | None:
    if value is not None and not isinstance(value, str | os.PathLike):
        raise UserError(f"{name} must be a path, not {value!r}.")
    return None if value is None else Path(value).expanduser()


def as_list(value: Any) -> list[Any]:
    """One value may stand for a list of one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def require_text_outputs(**outputs: Any) -> None:
    """Each is None, an open file, or a path."""
    for name, output in outputs.items():
        if not hasattr(output, "write"):
            as_path(name, output)


def files_among(*arguments: Any) -> list[Path]:
    """An argument may also be a name, such as `CO`, an object, or a list of any of these."""
    values = chain.from_iterable(map(as_list, arguments))
    paths = [checkpoint_path(v).expanduser() for v in values if isinstance(v, str | Path)]
    return list(filter(os.path.isfile, paths))
