"""Trains a potential and then MACE, on the same data, on one thread and for the same CPU time, and
times both.

MACE needs another e3nn than ours, so it is installed into an environment of its own.

Data: silicon from materialsvirtuallab/mlearn on GitHub.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import ase.io

from .measure import KEEP_MEMORY

ROOT = Path(__file__).parents[1]
MACE = ["torch==2.13.0", "mace-torch==0.3.17"]
# A small model, with its default optimiser and schedule.
MACE_FLAGS = """--name=mace --model=MACE --hidden_irreps=32x0e+32x1o --r_max=5.0 --batch_size=5
--valid_batch_size=5 --E0s=average --ema --ema_decay=0.99 --amsgrad --default_dtype=float32
--device=cpu --max_num_epochs=100000 --eval_interval=1 --plot=False"""
SIZES = (96, 1_000, 10_000)


def run(
    *command: object, keep_memory: bool = True, folder: Path | None = None
) -> tuple[str, float]:
    """Its last line and its CPU seconds."""
    environment = {
        **os.environ,
        **(KEEP_MEMORY if keep_memory else {}),
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(ROOT),
    }
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        list(map(str, command)), env=environment, cwd=folder, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(
            f"{' '.join(map(str, command))} ended with status {done.returncode}:\n"
            f"{done.stderr[-2000:]}"
        )
    return (done.stdout.splitlines() or [""])[-1], sum(
        resource.getrusage(resource.RUSAGE_CHILDREN)[:2]
    ) - before


def ask(python: object, *task: object, **options: Any) -> tuple[dict[str, float], float]:
    line, seconds = run(python, ROOT / "benchmarks/potential_side.py", *task, **options)
    return json.loads(line), seconds


def for_mace(source: Path, folder: Path) -> Path:
    """With the labels under the keys that MACE looks for."""
    frames = ase.io.read(source, ":")
    for atoms in frames:
        atoms.info["REF_energy"] = atoms.get_potential_energy()
        atoms.arrays["REF_forces"] = atoms.get_forces(apply_constraint=False)
        atoms.calc = None
    ase.io.write(folder / source.name, frames)
    return folder / source.name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("train", type=Path)
    add("val", type=Path)
    add("--config", default="configs/s2ef/small.yml")
    add("--crystal", metavar="ELEMENT", help="time both on this element's diamond structure")
    add(
        "--environment",
        type=Path,
        default=Path(".venv-mace"),
        help="MACE's; it is made if it is not there",
    )
    add("--run-dir", type=Path, default=Path("runs/versus_mace"), help="must be new")
    arguments = parser.parse_args()
    folder = arguments.run_dir.absolute()
    python = arguments.environment.absolute() / "bin/python"
    folder.mkdir(parents=True)
    if not python.exists():
        run(sys.executable, "-m", "venv", arguments.environment)
        run(python, "-m", "pip", "install", *MACE)

    flags = [
        f"--dataset.train.src={arguments.train}",
        f"--dataset.val.src={arguments.val}",
        f"--run-dir={folder}",
    ]
    flags += ["--mode=train", f"--config-yml={arguments.config}", "--timestamp-id=ours", "--cpu"]
    seconds = {"ours": run(sys.executable, ROOT / "main.py", *flags)[1]}
    files = [
        f"--train_file={for_mace(arguments.train, folder)}",
        f"--valid_file={for_mace(arguments.val, folder)}",
    ]
    trained, seconds["mace"] = ask(
        python, "train_mace", seconds["ours"], *files, *MACE_FLAGS.split(), folder=folder
    )
    print(f"MACE had {trained['epochs']} epochs.")

    ours = folder / "checkpoints/ours/best_checkpoint.pt"
    for side, interpreter, model in (
        ("ours", sys.executable, ours),
        ("mace", python, folder / "mace.model"),
    ):
        answer = ask(interpreter, "errors", side, model, arguments.val)[0]
        scores = f"{answer['forces']:.1f} meV/Å and {answer['energy']:.2f} meV per atom"
        print(f"{side}: {seconds[side] / 60:.1f} CPU minutes, validation RMSE {scores}", flush=True)
        if arguments.crystal:
            for atoms in SIZES:
                # With the default allocator on both sides: one that keeps its memory would inflate
                # the peak.
                answer = ask(
                    interpreter, "cost", side, model, arguments.crystal, atoms, keep_memory=False
                )[0]
                print(
                    f"{side}: {atoms:,} atoms, {answer['microseconds']:.0f} µs each, "
                    f"{answer['gigabytes']:.2f} GB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
