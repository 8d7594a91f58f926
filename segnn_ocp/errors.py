"""Mistakes that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(ValueError):
    """A mistake in the input. Its message names the file, record or key, the cause and the remedy.

    The command line prints it and exits with status 2.

    >>> try:
    ...     segnn_ocp.load_model("missing.pt")
    ... except segnn_ocp.UserError as error:
    ...     print(str(error).split(". ")[0])
    no checkpoint file at missing.pt
    """


class DataWarning(UserWarning):
    """The data can be used, but probably not as the user means."""


def nearest(name: str, valid: Iterable[str], prefix: str = "") -> str:
    """A hint to append to a message about an unknown name."""
    names = sorted(valid)
    if not names:
        return "none is valid here"
    close = get_close_matches(name, names, n=1, cutoff=0.5)
    return f"did you mean {prefix}{close[0]}?" if close else f"valid are: {', '.join(names)}"


def some(names: Iterable[object], limit: int = 5) -> str:
    listed = [str(name) for name in names]
    return ", ".join(listed[:limit]) + (
        f" and {len(listed) - limit} more" if len(listed) > limit else ""
    )


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__
