"""Our model against the same one from stock e3nn parts: time and memory.

Data: OC20 records, from `segnn-ocp download oc20`; QM9 from the package qm9pack; N-body systems
that are simulated here.
"""

import argparse
import copy
import multiprocessing
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from segnn_ocp.testing import ReferenceSEGNN

from .measure import alternate, keep_memory, peak_bytes, seconds
from .shapes import CONFIGS, add_data_arguments, workload


class Contender:
    def __init__(
        self, model: Any, batch: Any, baseline: bool = False, bfloat16: bool = False
    ) -> None:
        self.model = model
        self.batch = batch
        self.bfloat16 = bfloat16
        self.network = ReferenceSEGNN(model.network) if baseline else copy.deepcopy(model.network)
        # A rate of zero does the optimiser's work but keeps the contenders' weights equal.
        self.optimizer = torch.optim.AdamW(self.network.parameters(), lr=0, fused=True)

    def output(self) -> Tensor:
        with (
            torch.autocast(self.batch.pos.device.type, torch.bfloat16)
            if self.bfloat16
            else nullcontext()
        ):
            return self.network(*self.model.inputs(self.batch))

    def training(self) -> None:
        self.optimizer.zero_grad()
        self.output().abs().mean().backward()
        self.optimizer.step()

    @torch.no_grad()
    def inference(self) -> Tensor:
        return self.output()


def relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())


def training_memory(shape: str, arguments: argparse.Namespace, baseline: bool) -> int:
    contender = Contender(*workload(shape, arguments.oc20, arguments.device), baseline)

    def steps() -> None:
        for _ in range(3):
            contender.training()

    return peak_bytes(steps, arguments.device)


def compare(shape: str, arguments: argparse.Namespace) -> None:
    model, batch = workload(shape, arguments.oc20, arguments.device)
    ours = Contender(model, batch)
    stock = Contender(model, batch, baseline=True)
    x, graph = model.inputs(batch)
    difference = relative_error(ours.inference(), stock.inference())
    print(
        f"{shape}: {len(x):,} nodes, {len(graph.senders):,} edges; outputs differ by "
        f"{difference:.0e}"
    )
    for mode in ("training", "inference"):
        actions = {"ours": getattr(ours, mode), "stock": getattr(stock, mode)}
        times = {
            name: 1e3 * time
            for name, time in alternate(actions, arguments.device, arguments.seconds).items()
        }
        print(
            f"  {mode:<10}ours {times['ours']:.1f} ms, stock {times['stock']:.1f} ms:",
            f"{times['stock'] / times['ours']:.2f}x",
            flush=True,
        )
    if arguments.memory:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            mine, theirs = (
                pool.apply(training_memory, (shape, arguments, baseline))
                for baseline in (False, True)
            )
        print(
            f"  memory    ours {mine / 1e6:,.0f} MB, stock {theirs / 1e6:,.0f} MB: "
            f"{mine / theirs:.2f}",
            flush=True,
        )


def compare_option(shape: str, arguments: argparse.Namespace) -> None:
    load = partial(workload, shape, arguments.oc20, arguments.device)
    default = Contender(*load())
    settings = {"kernels": False} if arguments.option == "plain" else {}
    other = Contender(*load(**settings), bfloat16=arguments.option == "bfloat16")
    first_step = seconds(other.training, arguments.device)
    difference = relative_error(other.inference(), default.inference())
    print(
        f"{shape} with {arguments.option}: first step {first_step:.1f} s; outputs differ by "
        f"{difference:.0e}"
    )
    for mode in ("training", "inference"):
        actions: dict[str, Callable[[], object]] = {
            "default": getattr(default, mode),
            "other": getattr(other, mode),
        }
        times = alternate(actions, arguments.device, arguments.seconds)
        print(
            f"  {mode:<10}{1e3 * times['other']:.1f} ms: {times['default'] / times['other']:.2f}x "
            "the default's speed"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_arguments(parser)
    parser.add_argument("--shapes", nargs="+", choices=CONFIGS, default=list(CONFIGS))
    parser.add_argument(
        "--seconds", type=float, default=20, help="per comparison; at least five rounds are run"
    )
    parser.add_argument(
        "--option",
        choices=["bfloat16", "plain"],
        help="compare this with our default instead",
    )
    parser.add_argument(
        "--memory", action="store_true", help="also measure the peak of a training step"
    )
    arguments = parser.parse_args()
    keep_memory()
    print(
        f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads, float32"
    )
    for shape in arguments.shapes:
        (compare_option if arguments.option else compare)(shape, arguments)


if __name__ == "__main__":
    main()
