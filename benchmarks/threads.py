"""Training time when idle and beside a busy process, with our choice of threads and fixed ones.

Each time is that of the whole command.

Data: any labelled IS2RE file; ours is from catalyticmaterials/CN_coupling_on_HEA on GitHub.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

from segnn_ocp.data.parallel import usable_cores


def seconds_for(config: str, data: str, epochs: int, threads: int | None) -> float:
    environment = {key: value for key, value in os.environ.items() if "NUM_THREADS" not in key}
    if threads:
        environment["OMP_NUM_THREADS"] = str(threads)
    flags = [f"--dataset.{split}.src={data}" for split in ("train", "val")]
    flags += ["--mode=train", f"--config-yml={config}", f"--optim.max_epochs={epochs}", "--cpu"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "main.py", *flags, f"--run-dir={folder}"]
        start = time.perf_counter()
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", metavar="DATA")
    parser.add_argument("--config", default="configs/is2re/small.yml")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    choices = {"ours": None, "one thread": 1, "all cores": usable_cores()}
    for title, code in (("idle", "pass"), ("one core busy", "while True: pass")):
        with subprocess.Popen([sys.executable, "-c", code]) as other:
            try:
                turns = [
                    [
                        seconds_for(given.config, given.data, given.epochs, n)
                        for n in choices.values()
                    ]
                    for _ in range(given.repeats)
                ]
            finally:
                other.kill()
        for name, times in zip(choices, zip(*turns, strict=True), strict=True):
            spread = f"{min(times):.1f} to {max(times):.1f}"
            print(f"{title}, {name}: {statistics.mean(times):.1f} s ({spread})", flush=True)


if __name__ == "__main__":
    main()
