"""A force training step against the same model from stock e3nn parts.

Data: acetylacetone from davkovacs/BOTNet-datasets on GitHub.
"""

import argparse
import copy
from functools import partial
from pathlib import Path
from typing import Any

import torch

from segnn_ocp.models.gradients import with_gradients
from segnn_ocp.testing import ReferenceSEGNN

from .contender import Contender
from .measure import alternate, keep_memory


def training_step(
    model: Any, network: torch.nn.Module, optimizer: torch.optim.Optimizer, batch: Any
) -> None:
    def energy(vectors: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"energy": network(*model.inputs(batch, vectors))}

    optimizer.zero_grad()
    out = with_gradients(energy, model.edge_vectors(batch), batch, create_graph=True)
    (out["energy"].mean() + (out["forces"] - batch.forces).norm(dim=1).mean()).backward()
    optimizer.step()


def compare(config: str, source: str, a: argparse.Namespace) -> None:
    overrides = {
        "dataset.train.src": source,
        "model.forces": "gradient",
        "optim.batch_size": a.batch_size,
    }
    made = Contender(config, overrides, str(a.device), compiled=False)
    actions = {}
    for name, network in (
        ("ours", copy.deepcopy(made.model.network)),
        ("stock", ReferenceSEGNN(made.model.network)),
    ):
        optimizer = torch.optim.AdamW(network.parameters(), lr=0, fused=True)
        actions[name] = partial(training_step, made.model, network, optimizer, made.batch)
    ours, stock = alternate(dict(actions), a.device, a.seconds).values()
    shape = f"{Path(source).name}, {len(made.batch.senders):,} edges"
    print(f"{shape}: ours {1e3 * ours:.0f} ms, stock {1e3 * stock:.0f} ms: {stock / ours:.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("files", nargs="+", help="frames with forces")
    add("--config", default="configs/s2ef/small.yml")
    add("--batch-size", type=int, default=5)
    add("--device", default="cpu", type=torch.device)
    add("--seconds", type=float, default=10)
    a = parser.parse_args()
    keep_memory()
    for source in a.files:
        compare(a.config, source, a)


if __name__ == "__main__":
    main()
