"""Which of a run's settings are the user's own.

A resume takes only those that were typed or edited since.
"""

import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, TypedDict

from ..storage.locations import shipped_root
from .files import Config, included_files, read_yaml


class Origin(TypedDict):
    """As a checkpoint stores it."""

    shipped: list[str]  # the shipped configs that the user named
    own: dict[str, str]  # what the user's files say: by dotted key, as JSON


@cache
def _shipped_names() -> frozenset[str]:
    """From a list, since users put their own files into `configs/` too."""
    return frozenset(Path(__file__).with_name("shipped.txt").read_text().split())


def shipped_name(path: Path) -> str | None:
    """Such as `is2re/small.yml`, or None for a user's file."""
    folder = (shipped_root() / "configs").resolve()
    if not path.resolve().is_relative_to(folder):
        return None
    name = path.resolve().relative_to(folder).as_posix()
    return name if name in _shipped_names() else None


def origin_of(config: Path | Config, folder: Path) -> Origin:
    """Of a file or dictionary that has been read without an error."""
    if isinstance(config, Path):
        name = shipped_name(config)
        return (
            Origin(shipped=[name], own={}) if name else origin_of(read_yaml(config), config.parent)
        )
    origin = Origin(shipped=[], own={})
    for path in included_files(config, folder):
        included = origin_of(path, folder)
        origin["shipped"] += included["shipped"]
        origin["own"] |= included["own"]
    for section, content in config.items():
        if section != "includes" and content != {}:
            origin["own"] |= {
                key: json.dumps(value, default=str)
                for key, value in leaves(content, section).items()
            }
    return origin


def leaves(value: Any, key: str) -> dict[str, Any]:
    """By dotted key. A list is a leaf."""
    if not isinstance(value, dict) or not value:
        return {key: value}
    return {
        name: leaf
        for part, inner in value.items()
        for name, leaf in leaves(inner, f"{key}.{part}").items()
    }


def edited_keys(now: Origin, before: Origin) -> set[str] | None:
    """None stands for all keys: the user has named another shipped config."""
    if now["shipped"] != before["shipped"]:
        return None
    return {
        key
        for key in now["own"].keys() | before["own"].keys()
        if now["own"].get(key) != before["own"].get(key)
    }


def origin_from_command(now: Origin, words: Iterable[str]) -> Origin:
    """For a run that recorded only its command.

    Its files count as edited, apart from keys that it overrode.
    """
    text = [part for word in words for part in word.split("=", 1)]
    typed = [part.removeprefix("--") for part in text if part.startswith("--")]
    overridden = {key: value for key, value in now["own"].items() if key in typed}
    named = (
        Path(text[text.index("--config-yml") + 1]).as_posix() if "--config-yml" in text[:-1] else ""
    )
    shipped = [name for name in _shipped_names() if named.endswith(f"configs/{name}")]
    return Origin(shipped=shipped or now["shipped"], own=overridden)
