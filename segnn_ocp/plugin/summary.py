"""The end of a run: final scores, their files, and the closing lines."""

import logging
from copy import deepcopy
from pathlib import Path

from ..data.problems import warn_of_repeated_ids
from ..models.elements import ElementWatch
from ..results.run_files import RunInfo, RunResults, write_results
from ..storage.atomic import write_text
from ..storage.checkpoint import BEST
from ..training.collective import from_all_ranks, on_master, rank
from .parts.evaluation import PREDICTIONS_FILE
from .parts.outcomes import plain_metrics
from .trainer import SEGNNTrainer

log = logging.getLogger(__name__)


def conclude(trainer: SEGNNTrainer) -> None:
    loaders = {"val": trainer.val_loader, "test": trainer.test_loader}
    loaders = {split: loader for split, loader in loaders.items() if loader is not None}
    if trainer.train_loader is not None:
        trainer.element_watch = ElementWatch(trainer.state.elements)
    outcomes = {split: trainer.outcomes(loader) for split, loader in loaders.items()}
    for split, outcome in outcomes.items():
        warn_of_repeated_ids(outcome.ids.tolist(), loaders[split].task_dataset.options.name)
    _list_skipped(trainer)
    metrics: dict[str, dict[str, float]] = {"val": {}, "test": {}}
    metrics.update(
        {split: plain_metrics(o.metrics(trainer.evaluator)) for split, o in outcomes.items()}
    )
    dataset = trainer.train_dataset or trainer.val_dataset or trainer.test_dataset
    info = RunInfo(
        target=next(iter(trainer.output_targets)),
        unit=dataset.unit,
        units={
            name: target.get("unit", "") for name, target in (dataset.options.targets or {}).items()
        },
        primary_metric=trainer.evaluation_metrics["primary_metric"],
        baseline_name=dataset.baseline_name,
        baseline={
            split: plain_metrics(o.metrics(trainer.evaluator, "baseline"))
            for split, o in outcomes.items()
        },
    )
    folder = Path(trainer.config["cmd"]["results_dir"])
    files = {}
    if not trainer.is_debug:
        details = {split: o.details() for split, o in outcomes.items() if metrics[split]}
        on_master(
            lambda: write_results(RunResults(folder, deepcopy(info), dict(metrics), [], details))
        )
        files = {
            "Checkpoint": trainer.checkpoint_folder.path(BEST),
            "Metrics": folder / "metrics.json",
        }
        if "test" in outcomes:
            trainer.write_predictions(outcomes["test"].predictions(), PREDICTIONS_FILE)
            files["Predictions"] = folder / f"{trainer.name}_{PREDICTIONS_FILE}.npz"
    if rank() == 0:
        print(format_scores(metrics, info), end="")
        print(
            "".join(f"{name + ':':<13}{path}\n" for name, path in files.items() if path.exists()),
            end="",
            flush=True,
        )


def _list_skipped(trainer: SEGNNTrainer) -> None:
    loaders = [
        loader
        for loader in (trainer.train_loader, trainer.val_loader, trainer.test_loader)
        if loader
    ]
    of_ranks = from_all_ranks({problem for loader in loaders for problem in loader.skipped})
    if problems := sorted(set().union(*of_ranks)):
        listing = Path(trainer.config["cmd"]["results_dir"], "skipped.txt")
        log.warning(
            "skipped %d bad record(s), which count in no score and have no prediction.",
            len(problems),
        )
        if not trainer.is_debug:
            on_master(lambda: write_text(listing, "".join(f"{problem}\n" for problem in problems)))
            log.info("%s lists them.", listing)


def format_scores(metrics: dict[str, dict[str, float]], info: RunInfo) -> str:
    lines = []
    for split, scores in metrics.items():
        for name, score in scores.items():
            trivial = info.baseline[split].get(name)
            beside = (
                ""
                if trivial is None
                else f"(baseline, {info.baseline_name}: {_format(name, trivial, info)})"
            )
            lines.append(
                f"{split:<5}{name:<25} {_format(name, score, info):<26}{beside}".rstrip() + "\n"
            )
    return "".join(lines)


def _format(metric: str, score: float, info: RunInfo) -> str:
    if metric == "energy_within_threshold":
        return f"{score:.2%} within 0.02 eV"
    return (
        f"{score:.4g} {info.unit_of(metric) if metric.endswith(('mae', 'rmse')) else ''}".rstrip()
    )
