"""A run's report: pictures, its worst systems as CSV, and a page that shows them."""

import csv
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..errors import UserError
from ..storage.atomic import atomic_path, write_text
from ..storage.text import spreadsheet_text
from . import figures
from .figures import Comparison
from .run_files import RunResults, find_results, read_results

WORST_COUNT = 20
_STYLE = "body{font-family:sans-serif;margin:2em}img{max-width:100%}td,th{padding:.2em .8em;text-align:right}"
Table = list[list[str]]


def write_report(run: Path, out: Path | None = None) -> tuple[Path, Table]:
    """Return the page and the table of the worst systems. The test split is shown if it has labels."""
    results = read_results(find_results(run))
    if not results.outcomes:
        raise UserError(f"{results.folder} has no labelled split to report on; train or validate first.")
    comparison = Comparison.of(results, "test" if "test" in results.outcomes else "val")
    pictures = {"learning_curves": figures.learning_curves(results)} if results.history else {}
    pictures.update(parity=figures.parity(comparison), errors=figures.error_distribution(comparison))
    if comparison.start is not None and comparison.start.shape == comparison.true.shape:
        pictures["motion"] = figures.motion(comparison, comparison.start)

    if "true/forces" in results.outcomes[comparison.split]:
        forces = Comparison.of(results, comparison.split, "forces")
        pictures.update(force_parity=figures.parity(forces), force_errors=figures.error_distribution(forces))
    folder = out or results.folder / "report"
    for name, figure in pictures.items():
        with atomic_path(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=110)
    worst, text = _worst_systems(comparison), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([spreadsheet_text(name), *cells] for name, *cells in worst)
    write_text(folder / "worst.csv", text.getvalue())
    write_text(folder / "index.html", _page(results, list(pictures), worst, comparison.split))
    return folder / "index.html", worst


def _worst_systems(comparison: Comparison) -> Table:
    errors = comparison.system_errors()
    columns = {"absolute_error": errors}
    if comparison.true.size == len(errors):
        columns.update(true=comparison.true[:, 0], predicted=comparison.predicted[:, 0])
    systems = np.argsort(-errors)[:WORST_COUNT]
    return [["id", *columns], *([str(comparison.ids[i]), *(f"{c[i]:.4f}" for c in columns.values())] for i in systems)]


def _table(rows: Sequence[Sequence[str]]) -> str:
    tags = ["th", *["td"] * len(rows)]
    lines = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=False))
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _page(results: RunResults, pictures: list[str], worst: Table, split: str) -> str:
    scores = [["split", "metric", "model", results.info.baseline_name]]
    for part, metrics in results.metrics.items():
        for name, value in metrics.items():
            trivial = results.info.baseline.get(part, {}).get(name)
            scores.append([part, name, f"{value:.4g}", "" if trivial is None else f"{trivial:.4g}"])
    title = escape(results.folder.name)
    images = "\n".join(f'<img src="{name}.png" alt="{name.replace("_", " ")}">' for name in pictures)
    return (
        f'<!doctype html>\n<meta charset="utf-8">\n<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n'
        f"{_table(scores)}\n{images}\n<h2>Worst systems ({split})</h2>\n{_table(worst)}\n"
    )
