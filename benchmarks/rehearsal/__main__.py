"""Rehearses OC20 at full size with a tiny network: start, some hundred steps, a resume, evaluation
and submission.

Data: OC20 records, from `segnn-ocp download oc20`.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from segnn_ocp.data import oc20
from segnn_ocp.structures.batch import InputRule
from segnn_ocp.tasks.is2re import Is2reDataset

from .records import templates, write_split

ROOT = Path(__file__).parents[2]
TINY = ["--model.num_layers=1", "--model.width=4", "--model.l_features=0", "--model.l_attributes=0"]
_LOADED_BATCHES = 150


def empty_the_cache(folder: Path) -> None:
    for path in folder.rglob("*.lmdb"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def loader_rate(path: Path) -> float:
    """Records per second of one worker, with the paper's graph."""
    dataset = Is2reDataset({"format": "is2re", "src": str(path)})
    dataset.rule = InputRule(5.0)
    batches = (
        np.random.default_rng(0)
        .permutation(len(dataset))[: 8 * _LOADED_BATCHES]
        .reshape(-1, 8)
        .tolist()
    )
    started = time.perf_counter()
    for batch in batches:
        dataset.load_batch(batch, 0)
    return 8 * len(batches) / (time.perf_counter() - started)


def command(folder: Path, *words: str, steps: int = 0) -> float:
    """Runs it as a user does, from a cold cache. Returns when it began."""
    empty_the_cache(folder)
    environment = {
        **os.environ,
        "SEGNN_OCP_DATA": "data",
        "PYTHONPATH": str(ROOT),
        "REHEARSAL_STEPS": str(steps),
    }
    started = time.time()
    done = subprocess.run(
        [sys.executable, ROOT / "main.py", *words], cwd=folder, env=environment, capture_output=True
    )
    if done.returncode != (143 if steps else 0):
        raise SystemExit(done.stderr.decode())
    return started


def train(folder: Path, title: str, run: str, source: Path, steps: int) -> None:
    flags = [
        "--mode=train",
        "--config-yml=configs/is2re/segnn.yml",
        f"--dataset.train.src={source}",
        *TINY,
    ]
    started = command(
        folder, *flags, f"--timestamp-id={run}", "--import=benchmarks.rehearsal.probe", steps=steps
    )
    probe = json.loads((folder / "probe.json").read_text())
    print(
        f"{title}: first step after {probe['first'] - started:.0f} s, step {probe['step']} after "
        f"{probe['last'] - started:.0f} s, {probe['bytes'] / 1e9:.2f} GB in the rank.",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "records", type=Path, help="an LMDB of some real IS2RE records, such as OC20's tutorial has"
    )
    parser.add_argument(
        "folder", type=Path, help="on the disk that is to be tried, with 10 GB free"
    )
    parser.add_argument("--steps", type=int, default=200)
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    steps = arguments.steps
    count = oc20.SYSTEMS["all"]
    compact = templates(arguments.records, False)
    whole = templates(arguments.records, True)
    for split in oc20.SYSTEMS.keys() - {"10k", "100k"}:
        write_split(folder / "data" / oc20.relative_path(split), compact, oc20.SYSTEMS[split])
    sets = {
        "Compact": (folder / "data" / oc20.relative_path("all"), compact, count),
        "Compact, a tenth": (folder / "tenth.lmdb", compact, count // 10),
        "With stored edges, a twentieth": (folder / "edges.lmdb", whole, count // 20),
    }
    runs = {title: f"{time.strftime('%H%M%S')}-{number}" for number, title in enumerate(sets)}
    for title, (path, records, size) in sets.items():
        write_split(path, records, size)
        empty_the_cache(folder)
        rate = loader_rate(path)
        print(
            f"{title}: {size:,} records in {path.stat().st_size / 1e9:.1f} GB; a worker loads "
            f"{rate:.0f}/s."
        )
        train(folder, title, runs[title], path, steps)
    train(folder, "Compact, resumed", runs["Compact"], sets["Compact"][0], steps // 4)
    checkpoint = f"--checkpoint=checkpoints/{runs['Compact']}/checkpoint.pt"
    for words in (["evaluate"], ["submission", "--out=submission.npz"]):
        started = command(folder, *words, checkpoint)
        print(f"{words[0]}: {time.time() - started:.0f} s.", flush=True)
    written = np.load(folder / "submission.npz")
    print(
        "Ids in the submission:",
        *(f"{len(set(written[f'{domain}_ids'])):,}" for domain in oc20.DOMAINS),
    )


if __name__ == "__main__":
    main()
