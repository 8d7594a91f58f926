"""The scores of a cross-validation, from the results of its folds."""

import glob
import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import UserError, some
from ..storage.text import read_text
from .columns import aligned
from .run_files import read_results


def fold_id(run_id: str, fold: int) -> str:
    return f"{run_id}_fold{fold}"


def find_folds(run: Path) -> list[Path]:
    """The results of all folds, from the id that they share. Empty if there is no such run."""
    for stem in (run, Path("results") / run):
        if stem.exists():
            return []
        named = stem.parent.glob(f"{glob.escape(stem.name)}_fold*/config.json")
        configs = [path for path in named if re.search(r"_fold\d+$", path.parent.name)]
        if configs:
            folds = range(1, max(map(_fold_count, configs)) + 1)
            folders = [stem.with_name(fold_id(stem.name, fold)) for fold in folds]
            if missing := [path.name for path in folders if not (path / "metrics.json").exists()]:
                raise UserError(f"these folds have not finished: {some(missing)}.")
            return folders
    return []


def _fold_count(config: Path) -> int:
    try:
        return int(json.loads(read_text(config))["dataset"]["train"]["folds"])
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{config} is not that of a run with --folds.") from error


def fold_table(folders: Sequence[Path]) -> str:
    """Each metric on each fold, with the mean and the sample standard deviation."""
    runs = [read_results(folder) for folder in folders]
    numeric = [*(f"fold {fold}" for fold in range(1, len(runs) + 1)), "mean", "deviation"]
    rows = []
    for name in runs[0].metrics["test"]:
        scores = [run.metrics["test"].get(name, np.nan) for run in runs]
        cells = [f"{score:.4g}" for score in (*scores, np.mean(scores))]
        unit = runs[0].info.unit_of(name) if name.endswith(("mae", "rmse")) else ""
        rows.append([name, *cells, f"{np.std(scores, ddof=1):.2g}", unit])
    return aligned(["metric", *numeric, "unit"], rows, numeric)
