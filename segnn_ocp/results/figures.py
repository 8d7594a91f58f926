"""The pictures of a report."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .run_files import RunResults

MAX_POINTS = 20_000
MAX_PARTICLES = 25
BLUE = "#1f6fb4"
ORANGE = "#e06c00"
GREY = "#777777"


class Comparison(NamedTuple):
    """One split's predictions beside its labels; a row per system, or per particle."""

    split: str
    name: str
    ids: np.ndarray
    natoms: np.ndarray
    predicted: np.ndarray
    true: np.ndarray
    start: np.ndarray | None  # input positions, if the target is a vector per particle
    is_position: bool

    @classmethod
    def of(cls, results: RunResults, split: str, target: str | None = None) -> "Comparison":
        arrays = results.outcomes[split]
        target = target or results.info.target
        start = arrays.get(f"start/{target}")
        # A target whose trivial prediction is the input position is itself a position.
        is_position = start is not None and np.array_equal(
            start, arrays.get(f"baseline/{target}", [])
        )
        origin = start if start is not None and is_position else 0
        name = "displacement" if is_position else target
        unit = results.info.unit_of(target)
        name += f" ({unit})" if unit else ""
        predicted, true = (arrays[f"{kind}/{target}"] - origin for kind in ("predicted", "true"))
        ids = arrays["ids"]
        natoms = arrays["natoms"]
        if f"free/{target}" in arrays:  # only these rows have a label that counts
            counted = arrays[f"free/{target}"][:, 0]
            owners = (
                np.arange(len(ids)) if start is None else np.repeat(np.arange(len(ids)), natoms)
            )
            rows = np.bincount(owners[counted], minlength=len(ids))
            ids = ids[rows > 0]
            natoms = (natoms if start is None else rows)[rows > 0]
            predicted = predicted[counted]
            true = true[counted]
            start = None if start is None else start[counted]
        return cls(split, name, ids, natoms, predicted, true, start, is_position)

    def system_errors(self) -> np.ndarray:
        """The mean absolute error of each system."""
        errors = np.abs(self.predicted - self.true).mean(1)
        if len(errors) == len(self.ids):
            return errors
        return np.add.reduceat(errors, np.cumsum(self.natoms) - self.natoms) / self.natoms


def learning_curves(results: RunResults) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    metric = results.info.primary_metric
    epochs = [row["epoch"] for row in results.history]
    left, right = figure.subplots(1, 2)
    for axes, key, title in (
        (left, "train_loss", "Training loss"),
        (right, metric, f"Validation {metric}"),
    ):
        values = [row.get(key, np.nan) for row in results.history]
        axes.plot(
            epochs, values, color=BLUE, marker="." if len(epochs) < 60 else None, label="model"
        )
        axes.set(xlabel="epoch", title=title, yscale="log" if np.nanmin(values) > 0 else "linear")
        axes.yaxis.set_major_formatter("{x:g}")
        if np.nanmax(values) < 20 * np.nanmin(values):  # too few decades for the major ticks alone
            axes.yaxis.set_minor_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
    left.set_ylabel("normalised")
    right.set_ylabel(results.info.unit_of(metric) if metric.endswith(("mae", "rmse")) else "")
    if (trivial := results.info.baseline.get("val", {}).get(metric)) is not None:
        right.axhline(trivial, color=GREY, linestyle="--", label=results.info.baseline_name)
        right.legend()
    return figure


def parity(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(5, 4.8), layout="constrained")
    axes = figure.subplots()
    step = -(-comparison.true.size // MAX_POINTS)
    true = comparison.true.ravel()[::step]
    predicted = comparison.predicted.ravel()[::step]
    few = len(true) < 2000
    axes.scatter(
        true, predicted, s=14 if few else 3, alpha=0.6 if few else 0.3, color=BLUE, linewidths=0
    )
    ends = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    axes.plot(ends, ends, color=GREY, linewidth=1)
    title = f"{comparison.split}: MAE {np.abs(comparison.predicted - comparison.true).mean():.4g}"
    axes.set(
        xlabel=f"true {comparison.name}",
        ylabel=f"predicted {comparison.name}",
        title=title,
        aspect="equal",
    )
    return figure


def error_distribution(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(5, 4.8), layout="constrained")
    axes = figure.subplots()
    errors = (comparison.predicted - comparison.true).ravel()
    axes.hist(
        errors,
        bins=int(np.clip(2 * np.sqrt(len(errors)), 5, 80)),
        color=BLUE,
        log=len(errors) > 2000,
    )
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set(
        xlabel=f"predicted minus true {comparison.name}",
        ylabel="count",
        title=f"{comparison.split}: errors",
    )
    return figure


def motion(comparison: Comparison, start: np.ndarray) -> Figure:
    """True and predicted arrows in the xy plane, for the best, a typical and the worst system."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    errors = comparison.system_errors()
    first_rows = np.cumsum(comparison.natoms) - comparison.natoms
    picks = np.argsort(errors)[[0, len(errors) // 2, -1]]
    scale = 1.0 if comparison.is_position else 0.5 * start.std() / max(comparison.true.std(), 1e-12)
    for axes, system, rank in zip(
        figure.subplots(1, 3), picks, ("best", "median", "worst"), strict=True
    ):
        rows = first_rows[system] + np.arange(min(comparison.natoms[system], MAX_PARTICLES))
        origin = start[rows, :2]
        axes.scatter(*origin.T, color="black", s=16, zorder=3, label="start")
        for vectors, colour, width, label in (
            (comparison.true, BLUE, 0.012, "true"),
            (comparison.predicted, ORANGE, 0.005, "predicted"),
        ):
            steps = scale * vectors[rows, :2]
            axes.quiver(
                *origin.T,
                *steps.T,
                color=colour,
                angles="xy",
                scale_units="xy",
                scale=1,
                width=width,
                label=label,
            )
            axes.update_datalim(origin + steps)
        axes.set(title=f"{rank}: MAE {errors[system]:.3g}", xlabel="x", ylabel="y")
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale_view()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
