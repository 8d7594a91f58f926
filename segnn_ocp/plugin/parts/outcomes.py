"""Predictions over a whole split, gathered from all ranks in the data's order."""

from typing import NamedTuple

import numpy as np
import torch
from fairchem.core.modules.evaluator import Evaluator
from torch import Tensor

from ...training.collective import from_all_ranks


class Chunk(NamedTuple):
    """One batch, on the CPU. `values` have a row per system, or per atom if in `per_atom`."""

    sample_numbers: Tensor
    ids: list[str]
    natoms: Tensor
    values: dict[str, Tensor]
    per_atom: set[str]
    groups: list[str] | None = None


class Outcomes:
    """`values` holds `predicted/<target>`, and with labels `true/` and `baseline/<target>`."""

    def __init__(self, chunks: list[Chunk]) -> None:
        chunks = [chunk for of_rank in from_all_ranks(chunks) for chunk in of_rank]
        numbers = torch.cat([c.sample_numbers for c in chunks])
        natoms = torch.cat([c.natoms for c in chunks])
        system_order = numbers.argsort()
        atom_order = numbers.repeat_interleave(natoms).argsort(stable=True)
        self.ids = np.array([name for chunk in chunks for name in chunk.ids])[system_order.numpy()]
        groups = np.array([name for chunk in chunks for name in chunk.groups or ()])
        self.groups = groups[system_order.numpy()] if any(groups) else None
        self.natoms = natoms[system_order]
        self.per_atom = chunks[0].per_atom
        self.values = {
            name: torch.cat([c.values[name] for c in chunks])[
                atom_order if name in self.per_atom else system_order
            ]
            for name in chunks[0].values
            if all(name in chunk.values for chunk in chunks)
        }

    def of_kind(self, kind: str) -> dict[str, Tensor]:
        return {
            name.split("/")[1]: v for name, v in self.values.items() if name.startswith(f"{kind}/")
        }

    def metrics(self, evaluator: Evaluator, kind: str = "predicted") -> dict[str, dict[str, float]]:
        """In fairchem's form; empty without labels. A stress is scored wherever there is one."""
        scores: dict[str, dict[str, float]] = {}
        for target, names in {**evaluator.target_metrics, **self._unasked(evaluator)}.items():
            for name in names:
                needed = (
                    ("energy", "forces") if name == "energy_forces_within_threshold" else (target,)
                )
                if not all(
                    f"{side}/{key}" in self.values for key in needed for side in (kind, "true")
                ):
                    continue
                rows, natoms = self._counted(needed)
                if not len(natoms):
                    continue
                guesses, truths = (
                    {key: self.values[f"{side}/{key}"][rows[key]].double() for key in needed}
                    for side in (kind, "true")
                )
                if name == "rmse":  # fairchem's metric of this name is a mean distance
                    error = (guesses[target] - truths[target]).square().mean().sqrt()
                    scores[f"{target}_rmse"] = {"metric": float(error)}
                else:
                    scores |= Evaluator(eval_metrics={target: [name]}).eval(
                        guesses, {**truths, "natoms": natoms}, {}
                    )
        return scores

    def _unasked(self, evaluator: Evaluator) -> dict[str, list[str]]:
        return (
            {}
            if "stress" in evaluator.target_metrics or "true/forces" not in self.values
            else {"stress": ["mae", "rmse"]}
        )

    def _counted(self, targets: tuple[str, ...]) -> tuple[dict[str, Tensor], Tensor]:
        """Each target's rows in the systems that have labels for all of them, and those systems'
        counted atoms.
        """
        owners = torch.arange(len(self.ids)).repeat_interleave(self.natoms)
        systems = torch.ones(len(self.ids), dtype=torch.bool)
        natoms = self.natoms
        masks = {}
        for name in targets:
            true = self.values[f"true/{name}"]
            masks[name] = self.values.get(f"free/{name}", torch.ones_like(true, dtype=torch.bool))[
                :, 0
            ]
            if f"true/{name}" in self.per_atom:
                natoms = torch.bincount(owners[masks[name]], minlength=len(self.ids))
            systems &= natoms > 0 if f"true/{name}" in self.per_atom else masks[name]
        rows = {
            name: mask & (systems[owners] if f"true/{name}" in self.per_atom else systems)
            for name, mask in masks.items()
        }
        return rows, natoms[systems]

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
        if "forces_chunk_idx" in arrays:
            arrays["chunk_idx"] = arrays["forces_chunk_idx"]  # fairchem's name for it
        return arrays

    def details(self) -> dict[str, np.ndarray]:
        """Everything, for a report."""
        groups = {} if self.groups is None else {"groups": self.groups}
        return {
            "ids": self.ids,
            "natoms": self.natoms.numpy(),
            **groups,
            **{k: v.numpy() for k, v in self.values.items()},
        }


def plain_metrics(metrics: dict[str, dict[str, float]]) -> dict[str, float]:
    return {name: float(entry["metric"]) for name, entry in metrics.items()}
