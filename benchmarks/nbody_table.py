"""Rerun the paper's Table 1 (charged 5-body) at a stated budget.

Finished runs are reused, stopped ones resumed.

Data: trajectories that are simulated here, and not the paper's own.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path

from segnn_ocp.cli import main as command_line

# The config and the paper's test MSE, in the paper's order from best to worst
ROWS = {
    "SEGNN G+P": ("charged", 0.0043),
    "SEGNN G": ("charged_g", 0.0056),
    "SE_non-linear": ("charged_se_nonlinear", 0.0060),
    "EGNN": ("charged_egnn", 0.0070),
    "SE_linear": ("charged_se_linear", 0.0116),
}


def score(config: str, epochs: int, seed: int, run_dir: Path) -> float:
    run_id = f"{config}-{epochs}-epochs-seed{seed}"
    metrics = run_dir / "results" / run_id / "metrics.json"
    if not metrics.exists():
        flags = [
            f"--config-yml=configs/nbody/{config}.yml",
            f"--optim.max_epochs={epochs}",
            f"--seed={seed}",
        ]
        if status := command_line(
            ["--mode=train", *flags, f"--run-dir={run_dir}", f"--timestamp-id={run_id}"]
        ):
            sys.exit(status)
    return json.loads(metrics.read_text())["test"]["pos_target_mse"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--run-dir", type=Path, default=Path("runs"))
    a = parser.parse_args()
    scores = {
        name: [score(config, a.epochs, seed, a.run_dir) for seed in a.seeds]
        for name, (config, _) in ROWS.items()
    }
    means = {name: statistics.mean(values) for name, values in scores.items()}
    print(
        f"\nTest MSE after {a.epochs} epochs, seeds {a.seeds}\n\n| Model | Ours | Paper |\n"
        "|---|---|---|"
    )
    for name, (_, published) in ROWS.items():
        spread = f" ± {statistics.stdev(scores[name]):.4f}" if len(a.seeds) > 1 else ""
        print(f"| {name} | {means[name]:.4f}{spread} | {published:.4f} |")
    order = sorted(means, key=means.__getitem__)
    print(
        "\nThe paper's order holds."
        if order == list(ROWS)
        else f"\nThe order differs: {' < '.join(order)}."
    )


if __name__ == "__main__":
    main()
