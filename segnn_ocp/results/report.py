"""A run's report: pictures, its worst systems as CSV, and a page that shows them."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..errors import UserError
from ..storage.atomic import atomic_path, write_text
from ..storage.outputs import Outputs
from ..storage.text import csv_text, read_text, spreadsheet_text
from . import figures
from .figures import Comparison
from .force_errors import errors_by_group
from .run_files import RunResults, find_results, read_results

WORST_COUNT = 20
_STYLE = (
    "body{font-family:sans-serif;margin:2em}img{max-width:100%}td,th{padding:.2em "
    ".8em;text-align:right}"
)
_FILES = (
    r"index\.html|(worst|errors)\.csv|(learning_curves|motion|(force_)?errors|(.*_)?parity)\.png"
)
Table = list[list[str]]


def write_report(run: Path, out: Path | None = None) -> tuple[Path, Table]:
    """Return the page and the table of the worst systems.

    The test split is shown if it has labels.
    """
    results = read_results(find_results(run))
    if not results.outcomes:
        raise UserError(
            f"{results.folder} has no labelled split to report on; train or validate first."
        )
    folder = out or results.folder / "report"
    page = folder / "index.html"
    with Outputs() as outputs:
        is_report = page.is_file() and _STYLE in read_text(page)
        outputs.claim_folder(folder, _FILES, is_known_as_ours=is_report)
        return page, _write_files(results, folder)


def _write_files(results: RunResults, folder: Path) -> Table:
    comparison = Comparison.of(results, "test" if "test" in results.outcomes else "val")
    pictures = {"learning_curves": figures.learning_curves(results)} if results.history else {}
    pictures.update(
        parity=figures.parity(comparison), errors=figures.error_distribution(comparison)
    )
    if comparison.start is not None and comparison.start.shape == comparison.true.shape:
        pictures["motion"] = figures.motion(comparison, comparison.start)

    arrays = results.outcomes[comparison.split]
    by_group = []
    if "true/forces" in arrays:
        by_group = errors_by_group(arrays)
        forces = Comparison.of(results, comparison.split, "forces")
        pictures.update(
            force_parity=figures.parity(forces), force_errors=figures.error_distribution(forces)
        )
    if "uncertainty/energy" in arrays:
        by_group = _errors_by_interval(arrays)
    for target in {*results.info.units, *(["stress"] if "true/stress" in arrays else [])} - {
        results.info.target
    }:
        further = Comparison.of(results, comparison.split, target)
        if further.true.size:
            pictures[f"{target}_parity"] = figures.parity(further)
    for name, figure in pictures.items():
        with atomic_path(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, format="png", dpi=110)
    worst = _worst_systems(comparison)
    _write_csv(folder / "worst.csv", worst)
    if by_group:
        _write_csv(folder / "errors.csv", by_group)
    write_text(
        folder / "index.html", _page(results, list(pictures), worst, comparison.split, by_group)
    )
    return worst


def _errors_by_interval(arrays: dict[str, np.ndarray]) -> Table:
    widths = arrays["uncertainty/energy"][:, 0]
    errors = np.abs(arrays["predicted/energy"] - arrays["true/energy"])[:, 0]
    order = np.argsort(widths)
    names = ["narrowest fifth", "second fifth", "third fifth", "fourth fifth", "widest fifth"]
    table = [["90% interval", "systems", "mean half-width, eV", "MAE, eV", "coverage"]]
    for name, rows in [("all", order), *zip(names, np.array_split(order, 5), strict=True)]:
        if len(rows):
            # one error lies on the edge, but for rounding
            covered = np.mean(errors[rows] <= widths[rows] * (1 + 1e-4))
            table.append(
                [
                    name,
                    str(len(rows)),
                    f"{widths[rows].mean():.4f}",
                    f"{errors[rows].mean():.4f}",
                    f"{covered:.1%}",
                ]
            )
    return table


def _write_csv(path: Path, table: Table) -> None:
    write_text(path, csv_text([spreadsheet_text(name), *cells] for name, *cells in table))


def _worst_systems(comparison: Comparison) -> Table:
    errors = comparison.system_errors()
    columns = {"absolute_error": errors}
    if comparison.true.size == len(errors):
        columns.update(true=comparison.true[:, 0], predicted=comparison.predicted[:, 0])
    systems = np.argsort(-errors)[:WORST_COUNT]
    return [
        ["id", *columns],
        *([str(comparison.ids[i]), *(f"{c[i]:.4f}" for c in columns.values())] for i in systems),
    ]


def _table(rows: Sequence[Sequence[str]]) -> str:
    tags = ["th", *["td"] * len(rows)]
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=False)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _page(
    results: RunResults, pictures: list[str], worst: Table, split: str, by_group: Table
) -> str:
    scores = [["split", "metric", "model", results.info.baseline_name]]
    for part, metrics in results.metrics.items():
        for name, value in metrics.items():
            trivial = results.info.baseline.get(part, {}).get(name)
            scores.append([part, name, f"{value:.4g}", "" if trivial is None else f"{trivial:.4g}"])
    groups = f"<h2>Errors by group ({split})</h2>\n{_table(by_group)}\n" if by_group else ""
    title = escape(results.folder.name)
    images = "\n".join(
        f'<img src="{name}.png" alt="{name.replace("_", " ")}">' for name in pictures
    )
    return (
        f'<!doctype html>\n<meta charset="utf-8">\n<title>{title}</title>\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"{_table(scores)}\n{groups}{images}\n<h2>Worst systems ({split})</h2>\n{_table(worst)}\n"
    )
