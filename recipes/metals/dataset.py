"""The data format `metal_surfaces`."""

from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase.formula import Formula
from torch import nn
from torch_geometric.data import Data

from segnn_ocp.plugin import DatasetOptions, StructureDataset, registry
from segnn_ocp.structures.batch import Batch, InputRule, edge_table
from segnn_ocp.structures.structure import Structure

from .samples import (
    UPRIGHT,
    Constant,
    Molecules,
    Sample,
    alloy_sample,
    first_guesses,
    molecules_on,
    sample_of,
)
from .sources import SOURCES, records_of
from .surfaces import alloy_surfaces, read_energies
from .variations import loosen


@cache
def samples_of(data: Path, split: str, rule: InputRule) -> list[Sample]:
    samples = [alloy_sample(s, rule, split == "train") for s in alloy_surfaces(data, split)]
    for source in SOURCES:
        samples += [sample_of(records, rule) for records in records_of(data, source, split)]
    return [sample for sample in samples if sample.systems]


@cache
def constants_of(data: Path, rule: InputRule) -> dict[Constant, float]:
    """A first guess of each. Their order gives their numbers, from 1."""
    lowest: dict[tuple[str, str], float] = {}
    for row in read_energies(data):
        (metal, *others) = Formula(row["surface"]).count()
        if not others:
            key = metal, row["adsorbate"]
            lowest[key] = min(float(row["energy_eV"]), lowest.get(key, np.inf))
    return first_guesses(samples_of(data, "train", rule) + samples_of(data, "val", rule), lowest)


class Options(DatasetOptions):
    loosened: float = 0.6  # the share of the slabs that training varies


@registry.register_dataset("metal_surfaces")
class MetalSurfaces(StructureDataset):
    """Its samples exist once it is attached to a model, whose rule builds their graphs."""

    Options = Options
    unit = "eV"
    rule: InputRule

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self.samples: list[Sample] = []
        self.num_samples = 0
        self._molecules: dict[tuple[int, int], Molecules] = {}

    def attach(self, model: nn.Module, seed: int) -> None:
        super().attach(model, seed)
        self.samples = samples_of(self.paths[0], self.options.split, self.rule)
        self.num_samples = len(self.samples)

    def contents(self) -> Any:
        return (path.read_bytes() for path in sorted(self.paths[0].glob("metals/energies.*")))

    def structure(self, index: int) -> Structure:
        """It stands for its sample in the statistics, which only the alloys' scale can give."""
        alloys = sum(bool(sample.groups) for sample in self.samples)
        return self.samples[index % alloys].example

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        return 0.0, 1.0

    @cached_property
    def _constant_numbers(self) -> dict[Constant, int]:
        return {name: 1 + k for k, name in enumerate(constants_of(self.paths[0], self.rule))}

    @cached_property
    def _guesses(self) -> torch.Tensor:
        return torch.tensor([0.0, *constants_of(self.paths[0], self.rule).values()])

    @cached_property
    def _are_saddles(self) -> torch.Tensor:
        return torch.tensor(
            [False, *(source == UPRIGHT for source, _, _ in self._constant_numbers)]
        )

    def _molecules_of(self, index: int, variant: int) -> Molecules:
        if (index, variant) not in self._molecules:
            sample = self.samples[index]
            self._molecules[index, variant] = molecules_on(
                sample.graphs[variant], sample.systems, self._constant_numbers
            )
        return self._molecules[index, variant]

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        """Its `energy` has a row for each system, which the trainer fills in."""
        rng = np.random.default_rng([self.seed, epoch or 0, *indices])
        samples = [self.samples[index] for index in indices]
        variants = [int(rng.integers(len(sample.graphs))) for sample in samples]
        graphs = [sample.graphs[k] for sample, k in zip(samples, variants, strict=True)]
        batch = _joined_graphs(graphs)
        if epoch is not None:
            node_counts = [len(graph.nodes) for graph in graphs]
            loosen(
                batch, np.repeat(np.arange(len(graphs)), node_counts), self.options.loosened, rng
            )
        parts = list(map(self._molecules_of, indices, variants))
        system_counts = [len(sample.systems) for sample in samples]
        molecules = _joined_molecules(parts, graphs, system_counts)
        return Data(
            **batch,
            **{f"molecule_{name}": values for name, values in molecules.items()},
            guesses=self._guesses,
            are_saddles=self._are_saddles,
            sid=[sample.example.id for sample in samples],
            energy=torch.zeros(sum(system_counts)),
        )


def _starts(counts: list[int]) -> list[int]:
    return np.cumsum([0, *counts[:-1]]).tolist()


def _joined_graphs(graphs: list[Batch]) -> Batch:
    nodes = _starts([len(graph.nodes) for graph in graphs])
    starts = {
        "batch": _starts([graph.system_count for graph in graphs]),
        "nodes": _starts([len(graph.numbers) for graph in graphs]),
        "near": _starts([len(graph.senders) for graph in graphs]),
        **dict.fromkeys(("senders", "receivers", "anchors"), nodes),
    }
    batch = Batch()
    for key in graphs[0].keys() - {"table"}:
        parts = [graph[key] for graph in graphs]
        if key in starts:
            parts = [part + start for part, start in zip(parts, starts[key], strict=True)]
        batch[key] = torch.cat(parts)
    batch.edge_table = torch.from_numpy(edge_table(batch.receivers.numpy(), len(batch.nodes)))
    return batch


def _joined_molecules(
    parts: list[Molecules], graphs: list[Batch], system_counts: list[int]
) -> dict[str, torch.Tensor]:
    molecules = _starts([len(part.seats) for part in parts])
    starts = {
        "seats": _starts([len(graph.nodes) for graph in graphs]),
        "systems": _starts(system_counts),
        "pair_edges": _starts([len(graph.senders) for graph in graphs]),
        **dict.fromkeys(("pair_senders", "pair_receivers"), molecules),
    }
    joined = {}
    for name in Molecules._fields:
        pairs = zip(parts, starts.get(name, [0] * len(parts)), strict=True)
        joined[name] = torch.from_numpy(np.concatenate([getattr(p, name) + k for p, k in pairs]))
    return joined
