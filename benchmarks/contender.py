"""One side of `benchmarks.release`, in a process of its own.

It uses only names that every release has.
"""

import copy
import importlib
import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import torch


class Contender:
    def __init__(self, config: str, overrides: dict[str, Any], device: str, compiled: bool) -> None:
        jobs, compat = (
            importlib.import_module(f"segnn_ocp.plugin.{name}") for name in ("jobs", "compat")
        )
        overrides = {"dataset.test": None, "dataset.val": None, **overrides}
        settings = jobs.plan_jobs(Path(config), overrides, None, jobs.RunOptions("train", Path()))[
            0
        ].config
        torch.manual_seed(0)
        self.model = compat.registered("model", settings["model"].pop("name"))(
            **settings["model"]
        ).to(device)
        dataset = compat.registered("dataset", settings["dataset"]["train"]["format"])(
            settings["dataset"]["train"]
        )
        dataset.attach(self.model, 0)
        self.batch = dataset.load_batch(list(range(settings["optim"]["batch_size"])), None).to(
            device
        )
        self.network = torch.compile(self.model.network) if compiled else self.model.network
        # A rate of zero does the optimiser's work but keeps the contenders' weights equal.
        self.optimizer = torch.optim.AdamW(self.model.parameters(), lr=0, fused=True)

    def _step(self, result: torch.Tensor) -> None:
        self.optimizer.zero_grad()
        result.abs().mean().backward()
        self.optimizer.step()

    def training(self) -> None:
        self._step(self.network(*self.model.inputs(self.batch)))

    @torch.no_grad()
    def inference(self) -> None:
        self.network(*self.model.inputs(self.batch))

    def gradient(self, create_graph: bool = False) -> torch.Tensor:
        batch = copy.copy(self.batch)
        batch.pos = batch.pos.detach().requires_grad_()
        energy = self.network(*self.model.inputs(batch)).sum()
        return torch.autograd.grad(energy, batch.pos, create_graph=create_graph)[0]

    def gradient_training(self) -> None:
        self._step(self.gradient(create_graph=True))


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main() -> None:
    """Answers each line, the name of a pass, with its seconds and the peak of memory above idle."""
    contender = Contender(**json.loads(sys.argv[1]))
    device = contender.batch.pos.device
    idle = peak_bytes(device)
    for line in sys.stdin:
        started = time.perf_counter()
        getattr(contender, line.strip())()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        print(time.perf_counter() - started, peak_bytes(device) - idle, flush=True)


if __name__ == "__main__":
    main()
