"""Predictions over a whole split, gathered from all ranks in the data's order."""

from typing import NamedTuple

import numpy as np
import torch
from fairchem.core.modules.evaluator import Evaluator
from torch import Tensor

from ..launch.collective import from_all_ranks


class Chunk(NamedTuple):
    """One batch, on the CPU. `values` has a row per system, or per atom if its name is in `per_atom`."""

    sample_numbers: Tensor
    ids: list[str]
    natoms: Tensor
    values: dict[str, Tensor]
    per_atom: set[str]


class Outcomes:
    """`values` holds `predicted/<target>` and, with labels, `true/<target>` and `baseline/<target>`."""

    def __init__(self, chunks: list[Chunk]) -> None:
        chunks = [chunk for of_rank in from_all_ranks(chunks) for chunk in of_rank]
        numbers, natoms = torch.cat([c.sample_numbers for c in chunks]), torch.cat([c.natoms for c in chunks])
        system_order, atom_order = numbers.argsort(), numbers.repeat_interleave(natoms).argsort(stable=True)
        self.ids = np.array([name for chunk in chunks for name in chunk.ids])[system_order.numpy()]
        self.natoms = natoms[system_order]
        self.per_atom = chunks[0].per_atom
        self.values = {
            name: torch.cat([c.values[name] for c in chunks])[atom_order if name in self.per_atom else system_order]
            for name in chunks[0].values
            if all(name in chunk.values for chunk in chunks)
        }

    def of_kind(self, kind: str) -> dict[str, Tensor]:
        return {name.split("/")[1]: v for name, v in self.values.items() if name.startswith(f"{kind}/")}

    def metrics(self, evaluator: Evaluator, kind: str = "predicted") -> dict[str, dict[str, float]]:
        """In fairchem's form; empty without labels."""
        free = {name: mask[:, 0] for name, mask in self.of_kind("free").items()}
        guesses, truths = (
            {name: v[free.get(name, slice(None))].double() for name, v in self.of_kind(k).items()}
            for k in (kind, "true")
        )
        found: dict[str, dict[str, float]] = {}
        for target, names in evaluator.target_metrics.items():
            for name in names:
                needed = ("energy", "forces") if name == "energy_forces_within_threshold" else (target,)
                if not all(key in guesses and len(truths.get(key, ())) for key in needed):
                    continue
                if name == "rmse":  # fairchem's metric of this name is a mean distance
                    found[f"{target}_rmse"] = {
                        "metric": float((guesses[target] - truths[target]).square().mean().sqrt())
                    }
                    continue
                natoms = self.natoms
                if len(needed) == 2 and "forces" in free:
                    natoms = torch.stack([part.sum() for part in free["forces"].split(natoms.tolist())])
                found |= Evaluator(eval_metrics={target: [name]}).eval(guesses, {**truths, "natoms": natoms}, {})
        return found

    def non_finite_ids(self) -> list[str]:
        owners = torch.arange(len(self.ids)).repeat_interleave(self.natoms)
        bad: set[int] = set()
        for name, values in self.of_kind("predicted").items():
            rows = (~values.isfinite().all(1)).nonzero().view(-1)
            bad.update((owners[rows] if f"predicted/{name}" in self.per_atom else rows).tolist())
        return self.ids[sorted(bad)].tolist()

    def predictions(self) -> dict[str, np.ndarray]:
        """The arrays of fairchem's prediction file, in float32 and with scalars as 1-D arrays."""
        arrays = {"ids": self.ids}
        for name, values in self.of_kind("predicted").items():
            arrays[name] = values.squeeze(1).float().numpy()
            if f"predicted/{name}" in self.per_atom:
                arrays[f"{name}_chunk_idx"] = self.natoms.cumsum(0)[:-1].numpy()
        return arrays

    def details(self) -> dict[str, np.ndarray]:
        """Everything, for a report."""
        return {"ids": self.ids, "natoms": self.natoms.numpy(), **{k: v.numpy() for k, v in self.values.items()}}


def plain_metrics(metrics: dict[str, dict[str, float]]) -> dict[str, float]:
    return {name: float(entry["metric"]) for name, entry in metrics.items()}
