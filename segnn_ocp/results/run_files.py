"""The files in `results/<id>/`; docs/formats.md describes them."""

import csv
import io
import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..errors import UserError, one_line, some
from ..storage.atomic import write_arrays, write_json, write_text
from ..storage.text import read_text

FORMAT_VERSION = 1


@dataclass
class RunInfo:
    target: str
    unit: str
    primary_metric: str
    baseline_name: str
    baseline: dict[str, dict[str, float]]
    format_version: int = FORMAT_VERSION
    units: dict[str, str] = field(default_factory=dict)  # of the further targets

    def unit_of(self, name: str) -> str:
        """Of a target, or of a metric that starts with one."""
        units = {"forces": f"{self.unit}/Å", "stress": f"{self.unit}/Å³", **self.units}
        targets = [target for target in units if re.match(rf"{target}($|[xyz]?_)", name)]
        return units[max(targets, key=len)] if targets else self.unit


@dataclass
class RunResults:
    folder: Path
    info: RunInfo
    metrics: dict[str, dict[str, float]]
    history: list[dict[str, float]]
    outcomes: dict[str, dict[str, np.ndarray]]  # by split


def write_history(folder: Path, history: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({name: None for row in history for name in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(history)
    write_text(folder / "history.csv", text.getvalue())


def write_results(results: RunResults) -> None:
    """Scores already in the folder stay, unless their split was evaluated again."""
    if (results.folder / "run.json").exists():
        with suppress(UserError):
            earlier = read_results(results.folder)
            for split in earlier.metrics.keys() - results.info.baseline.keys():
                results.metrics[split] = earlier.metrics[split]
                results.info.baseline[split] = earlier.info.baseline.get(split, {})
    for split, arrays in results.outcomes.items():
        write_arrays(results.folder / f"{split}_outcomes.npz", arrays)
    write_json(results.folder / "run.json", asdict(results.info))
    write_json(results.folder / "metrics.json", results.metrics)


def results_folder(checkpoint: Path) -> Path:
    """The results of the run that a checkpoint lies in; for a checkpoint elsewhere, its
    own folder.
    """
    folder = checkpoint.absolute().parent
    return (
        folder.parent.parent / "results" / folder.name
        if folder.parent.name == "checkpoints"
        else folder
    )


def find_results(run: Path) -> Path:
    """From a results folder, a checkpoint or its folder, a run's id, or a run directory with one
    run.
    """
    folder = (run.parent if run.is_file() else run).absolute()
    candidates = [folder, results_folder(folder / "checkpoint.pt"), Path("results") / run]
    folders = next(([c] for c in candidates if (c / "run.json").is_file()), None)
    folders = folders or sorted(path.parent for path in folder.glob("results/*/run.json"))
    if len(folders) > 1:
        raise UserError(f"{run} holds several runs; name one of {some(folders)}.")
    if not folders:
        raise UserError(
            f"{run} holds no finished run. Give the results/<id> folder that training printed at "
            "its end."
        )
    return folders[0]


def read_results(folder: Path) -> RunResults:
    try:
        info: Any = json.loads(read_text(folder / "run.json"))
        if info["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder} has format version {info['format_version']}; upgrade segnn-ocp to read "
                "it."
            )
        history_file = folder / "history.csv"
        rows = csv.DictReader(io.StringIO(read_text(history_file))) if history_file.exists() else []
        return RunResults(
            folder,
            RunInfo(**info),
            json.loads(read_text(folder / "metrics.json")),
            [{name: float(cell) for name, cell in row.items() if cell} for row in rows],
            {
                path.name.split("_")[0]: dict(np.load(path))
                for path in sorted(folder.glob("*_outcomes.npz"))
            },
        )
    except UserError:
        raise
    except (ValueError, KeyError, TypeError, OSError, EOFError, BadZipFile) as error:
        raise UserError(
            f"a file in {folder} is damaged ({one_line(error)}); --mode validate writes new "
            "results."
        ) from error


def recorded_command(folder: Path) -> list[str]:
    """The words that last started the run; none if they are not there."""
    try:
        return [str(word) for word in json.loads(read_text(folder / "config.json"))["command"]]
    except (ValueError, KeyError, TypeError):
        return []
