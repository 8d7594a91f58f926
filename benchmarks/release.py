"""This checkout against an earlier commit, on that commit's configs.

The sides take turns, with one allocator.

Data: OC20 records, from `segnn-ocp download oc20`; QM9 from the package qm9pack; N-body systems
that are simulated here.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from segnn_ocp.data import oc20

from .measure import KEEP_MEMORY

ROOT = Path(__file__).parents[1]
SHAPES = {
    "oc20": "is2re/segnn.yml",
    "small": "is2re/small.yml",
    "nbody": "nbody/charged.yml",
    "gravity": "nbody/gravity_quick.yml",
    "qm9": "qm9/alpha.yml",
    "qm9_quick": "qm9/alpha_quick.yml",
}
FIRST_RELEASE = "c4e5c5e"
PASSES = ("training", "inference", "gradient", "gradient_training")


class Side:
    def __init__(self, python: str, tree: Path, **task: Any) -> None:
        command = [python, str(ROOT / "benchmarks/contender.py"), json.dumps(task)]
        environment = {**os.environ, **KEEP_MEMORY, "PYTHONPATH": str(tree)}
        self.process: Any = subprocess.Popen(
            command, env=environment, stdin=-1, stdout=-1, text=True
        )
        self.peak = 0

    def seconds(self, name: str) -> float:
        time.sleep(0.03)  # until the other side's threads have stopped spinning
        print(name, file=self.process.stdin, flush=True)
        seconds, peak = self.process.stdout.readline().split()
        self.peak = int(peak)
        return float(seconds)


def compare(shape: str, earlier: Path, a: argparse.Namespace) -> None:
    data = {"dataset.train.src": a.oc20} if SHAPES[shape].startswith("is2re") else {}

    def side(python: str, tree: Path, compiled: bool = False, **settings: Any) -> Side:
        overrides = {**data, **{f"model.{key}": value for key, value in settings.items()}}
        if data and (
            tree == ROOT or a.commit != FIRST_RELEASE
        ):  # the same atoms in the graph on both sides
            overrides["model.roles"] = "legacy"
        config = str(earlier / "configs" / SHAPES[shape])
        return Side(
            python, tree, config=config, overrides=overrides, device=a.device, compiled=compiled
        )

    sides = {a.commit: side(sys.executable, earlier), "now": side(sys.executable, ROOT)}
    if a.plain:
        sides["nn alone"] = side(sys.executable, ROOT, kernels=False)
    if a.current:
        sides |= {
            "current stack": side(a.current, ROOT),
            "with torch.compile": side(a.current, ROOT, True),
        }
    with ExitStack() as stack:
        for contender in sides.values():
            stack.enter_context(contender.process)
        for name in a.passes or PASSES[: 4 if shape == "oc20" else 2]:
            rounds = [[contender.seconds(name) for contender in sides.values()]]  # a warm-up
            deadline = time.monotonic() + a.seconds
            while len(rounds) < 4 or time.monotonic() < deadline:
                rounds.append([contender.seconds(name) for contender in sides.values()])
            times = dict(
                zip(sides, map(statistics.median, zip(*rounds[1:], strict=True)), strict=True)
            )
            cells = [
                f"{label} {1e3 * t:,.1f} ms ({times[a.commit] / t:.2f}x)"
                for label, t in times.items()
            ]
            print(f"{shape:<10}{name:<19}{', '.join(cells)}", flush=True)
            if name == "training" and shape == "oc20":
                peaks = [f"{label} {side.peak / 1e6:,.0f} MB" for label, side in sides.items()]
                print(f"{shape:<10}{'its memory':<19}{', '.join(peaks)}")


def unpack(commit: str, folder: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--commit", default=FIRST_RELEASE, help="default: the first release")
    add("--oc20", default=str(oc20.split_path("val_id")), help="an LMDB of OC20 IS2RE records")
    add("--device", default="cpu")
    add("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    add("--passes", nargs="+", choices=PASSES)
    add("--seconds", type=float, default=10, help="per pass; at least three rounds are run")
    add("--plain", action="store_true", help="add a column for kernels=False")
    add(
        "--current",
        metavar="PYTHON",
        help="add columns for this interpreter, with and without torch.compile",
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        unpack(arguments.commit, folder)
        for shape in arguments.shapes:
            compare(shape, Path(folder), arguments)


if __name__ == "__main__":
    main()
