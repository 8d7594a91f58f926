"""Writes the pages in docs/reference from the code: its public names, its parsers and its config
schema.
"""

import argparse
import importlib
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from unittest.mock import patch

import yaml
from pydantic import BaseModel

from segnn_ocp.cli import commands, training
from segnn_ocp.cli.parsing import Parser
from segnn_ocp.config import schema, transforms
from segnn_ocp.config.schedule import Schedule
from segnn_ocp.config.targets import TargetSection
from segnn_ocp.plugin.compat import registered
from segnn_ocp.tasks import DatasetOptions
from segnn_ocp.tasks.is2re import NoisyNodes

FOLDER = Path(__file__).parents[1] / "reference"
PACKAGES = (
    "segnn_ocp",
    "segnn_ocp.catalysis",
    "segnn_ocp.nn",
    "segnn_ocp.testing",
    "segnn_ocp.tasks",
    "segnn_ocp.kernels",
)
_NOTE = "<!-- `make docs` writes this page from the code. -->"
_TYPES = {
    int: "whole number",
    float: "number",
    str: "text",
    bool: "true or false",
    list: "list",
    dict: "section",
}


def library_page() -> Iterator[str]:
    yield f"{_NOTE}\n\n# Library\n"
    yield "The site shows each name's docstring here, as `help(segnn_ocp.train)` does in Python."
    for name in PACKAGES:
        yield f"\n## `{name}`\n\n{importlib.import_module(name).__doc__}"
        yield from (f"\n::: {name}.{member}" for member in importlib.import_module(name).__all__)


class _Built(Exception):
    pass


def parsers() -> dict[str, argparse.ArgumentParser]:
    """Each command builds its parser and then reads with it, which is where it is stopped."""
    by_title: dict[str, argparse.ArgumentParser] = {"segnn-ocp --mode": training._parser()}

    def keep(parser: Parser, _: list[str]) -> None:
        by_title[parser.prog] = parser
        raise _Built

    with patch.object(Parser, "read", keep):
        for name in commands.COMMANDS:
            with suppress(_Built):
                commands.run([name])
    return by_title


def commands_page() -> Iterator[str]:
    yield f"{_NOTE}\n\n# Commands\n"
    yield "`python main.py` and `segnn-ocp` take the same words, and each command has `--help`."
    yield "A mistake in the input ends with exit status 2 and a message that names its cause."
    for title, parser in parsers().items():
        summary = str(parser.description).rstrip(".")
        yield (
            f"\n## `{title}`\n\n{summary[0].upper()}{summary[1:]}.\n\n| Argument | Meaning |\n"
            "|---|---|"
        )
        for action in parser._actions:
            value = (
                ",".join(map(str, action.choices))
                if action.choices
                else action.metavar or action.dest.upper()
            )
            words = [*action.option_strings, *([] if action.nargs == 0 else [str(value)])]
            if action.dest != "help":
                yield f"| `{' '.join(words)}` | {(action.help or '') % vars(action)} |"


def sections() -> dict[str, tuple[type[BaseModel], set[str]]]:
    """By title: the schema, and its keys that another section describes."""
    common = set(DatasetOptions.model_fields) - {"src"}
    plain: dict[str, type[BaseModel]] = {
        "Top level": schema.Sections,
        "`model` with `name: segnn`": schema.schema_of(registered("model", "segnn"), typed=True),
        **{
            f"`model` with `name: {name}`": schema.schema_of(registered("model", name), typed=True)
            for name in ("nbody_segnn", "nbody_egnn", "nbody_mpnn")
        },
        "`dataset`": schema.Datasets,
        "`dataset.train`, `val` and `test`": DatasetOptions,
    }
    formats = {
        f"A data set with `format: {name}`": registered("dataset", name).Options
        for name in ("is2re", "s2ef", "structures", "nbody", "qm9")
    }
    inner: dict[str, type[BaseModel]] = {
        "`dataset.train.noisy_nodes`": NoisyNodes,
        "`dataset.train.transforms`": transforms.Transforms,
        "`dataset.train.transforms.normalizer.TARGET`": transforms.Normalizer,
        "`dataset.train.transforms.element_references.fit`": transforms.Fit,
        "`dataset.relax`": schema.RelaxData,
        "`optim`": schema.Optim,
        "`optim.schedule`": Schedule,
        "`targets.NAME`": TargetSection,
        "`outputs.TARGET`": schema.Output,
        "`loss_functions.N.TARGET`": schema.Loss,
        "`evaluation_metrics`": schema.Evaluation,
        "`logger`": schema.Logger,
        "`task`": schema.Task,
        "`task.relax_opt`": schema.RelaxOptimizer,
    }
    return {
        title: (model, common if title in formats else set())
        for title, model in (plain | formats | inner).items()
    }


def descriptions() -> dict[str, dict[str, str]]:
    return yaml.safe_load(Path(__file__).with_name("keys.yml").read_text(encoding="utf-8"))


def _takes(annotation: Any) -> list[str]:
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin is Annotated:
        return _takes(parts[0])
    if origin in (Union, UnionType):
        return [word for part in parts if part is not type(None) for word in _takes(part)]
    if origin is Literal:
        return [f"`{part}`" for part in parts]
    return [_TYPES.get(origin or annotation, "section")]


def config_page() -> Iterator[str]:
    yield (
        f"{_NOTE}\n\n# Config keys\n\n[Write a config](../configuration.md) explains includes, "
        "flags and sweeps."
    )
    yield (
        "The defaults are those of a key that is left out. The shipped configs set many of them "
        "otherwise."
    )
    described = descriptions()
    for title, (model, elsewhere) in sections().items():
        yield f"\n## {title}\n\n| Key | Takes | Default | Meaning |\n|---|---|---|---|"
        fields = {key: field for key, field in model.model_fields.items() if key not in elsewhere}
        for key, field in fields.items():
            is_plain = isinstance(field.default, str | int | float)
            default = (
                "required"
                if field.is_required()
                else f"`{json.dumps(field.default)}`"
                if is_plain
                else ""
            )
            takes = ", ".join(dict.fromkeys(_takes(field.annotation)))
            yield (
                f"| `{key}` | {takes} | {default.replace(chr(34), '')} | {described[title][key]} |"
            )
        yield from (
            f"| `{key[1:]}` | | | {text} |"
            for key, text in described[title].items()
            if key.startswith("+")
        )


def pages() -> dict[Path, str]:
    makers = {"library": library_page, "commands": commands_page, "config": config_page}
    return {FOLDER / f"{name}.md": "\n".join(make()) + "\n" for name, make in makers.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
