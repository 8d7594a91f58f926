"""The end of a run: final scores, their files, and the closing lines."""

from copy import deepcopy
from pathlib import Path

from ..atoms.predictor import ElementWatch
from ..data.problems import warn_of_repeated_ids
from ..launch.collective import on_master, rank
from ..results.run_files import RunInfo, RunResults, write_results
from ..storage.checkpoint import BEST
from .evaluation import PREDICTIONS_FILE
from .outcomes import plain_metrics
from .trainer import SEGNNTrainer


def conclude(trainer: SEGNNTrainer) -> None:
    loaders = {"val": trainer.val_loader, "test": trainer.test_loader}
    loaders = {split: loader for split, loader in loaders.items() if loader is not None}
    if trainer.train_loader is not None:
        trainer.element_watch = ElementWatch(trainer.state.elements)
    outcomes = {split: trainer.outcomes(loader) for split, loader in loaders.items()}
    for split, outcome in outcomes.items():
        warn_of_repeated_ids(outcome.ids.tolist(), loaders[split].task_dataset.options.name)
    metrics: dict[str, dict[str, float]] = {"val": {}, "test": {}}
    metrics.update({split: plain_metrics(o.metrics(trainer.evaluator)) for split, o in outcomes.items()})
    dataset = trainer.train_dataset or trainer.val_dataset or trainer.test_dataset
    info = RunInfo(
        target=next(iter(trainer.output_targets)),
        unit=dataset.unit,
        primary_metric=trainer.evaluation_metrics["primary_metric"],
        baseline_name=dataset.baseline_name,
        baseline={split: plain_metrics(o.metrics(trainer.evaluator, "baseline")) for split, o in outcomes.items()},
    )
    folder = Path(trainer.config["cmd"]["results_dir"])
    files = {}
    if not trainer.is_debug:
        details = {split: o.details() for split, o in outcomes.items() if metrics[split]}
        on_master(lambda: write_results(RunResults(folder, deepcopy(info), dict(metrics), [], details)))
        files = {"Checkpoint": trainer.checkpoints.path(BEST), "Metrics": folder / "metrics.json"}
        if "test" in outcomes:
            trainer.write_predictions(outcomes["test"].predictions(), PREDICTIONS_FILE)
            files["Predictions"] = folder / f"{trainer.name}_{PREDICTIONS_FILE}.npz"
    if rank() == 0:
        print(format_scores(metrics, info), end="")
        print("".join(f"{name + ':':<13}{path}\n" for name, path in files.items() if path.exists()), end="", flush=True)


def format_scores(metrics: dict[str, dict[str, float]], info: RunInfo) -> str:
    lines = []
    for split, scores in metrics.items():
        for name, score in scores.items():
            trivial = info.baseline[split].get(name)
            beside = "" if trivial is None else f"(baseline, {info.baseline_name}: {_format(name, trivial, info.unit)})"
            lines.append(f"{split:<5}{name:<25} {_format(name, score, info.unit):<26}{beside}".rstrip() + "\n")
    return "".join(lines)


def _format(metric: str, score: float, unit: str) -> str:
    if metric == "energy_within_threshold":
        return f"{score:.2%} within 0.02 eV"
    unit += {"forces": "/Å", "stress": "/Å³"}.get(metric[:6], "")
    return f"{score:.4g} {unit if metric.endswith(('mae', 'rmse')) else ''}".rstrip()
