"""The `is2re` data format: OC20's LMDBs, and users' own structure files."""

import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch_geometric.data import Data

from ..atoms.noisy_nodes import displacements, moving_atoms, perturb
from ..atoms.structure import Structure
from ..data import oc20
from ..data.collection import Collection
from ..data.demo import ensure_demo_file, is_demo_file
from ..data.labels import Labeller, warn_if_total_energies
from ..data.records import LABEL_KEY
from ..data.tagging import parse_elements, tag_by_elements
from ..errors import UserError
from .dataset import DatasetOptions, Strict
from .structures import StructureDataset


class NoisyNodes(Strict):
    probability: float = Field(0.5, ge=0, le=1)
    sigma: NonNegativeFloat = 0.3


class Is2reOptions(DatasetOptions):
    energy_key: str | None = None
    labels: str | None = None
    adsorbate: str | None = None
    key_mapping: dict[str, str] | None = None
    noisy_nodes: NoisyNodes | None = None


class Is2reDataset(StructureDataset):
    Options = Is2reOptions
    unit = "eV"

    @classmethod
    def check_source(cls, options: Is2reOptions) -> None:
        path = Path(options.src)
        if not (path.exists() or is_demo_file(path) or glob.glob(options.src, recursive=True)):
            raise UserError(
                f"dataset.{options.split}.src: {path} does not exist.\nFetch OC20 with `{oc20.download_hint(path)}`, "
                f"give your own data with --dataset.{options.split}.src=PATH, "
                "or try the demo: `make demo` (--config-yml configs/is2re/demo.yml)."
            )
        if path.is_file() and path.suffix.lower() == ".lmdb":
            cls(options.model_dump()).structure(0)

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        options = self.options
        if is_demo_file(Path(options.src)):
            ensure_demo_file(Path(options.src))
        mapped = next((key for key, name in (options.key_mapping or {}).items() if name == self.target), LABEL_KEY)
        key = options.energy_key or (None if mapped == LABEL_KEY else mapped)
        self.collection = Collection([options.src], Labeller(key, Path(options.labels) if options.labels else None))
        self.num_samples = len(self.collection)
        self.adsorbate = parse_elements(options.adsorbate)
        self.needs_labels = options.split != "test"

    def structure(self, index: int) -> Structure:
        structure = tag_by_elements(self.collection[index], self.adsorbate)
        return self.collection.labeller.require(structure) if self.needs_labels else structure

    def cost(self, index: int) -> float:
        return self.collection.cost(index)

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        warn_if_total_energies(labels, self.options.src)
        return super().fit_normalizer(labels, target)

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        if epoch is None:
            return super().load_batch(indices, epoch)
        structures, noise = [self.structure(index) for index in indices], self.options.noisy_nodes
        if noise:
            # Seeded per sample, so that neither workers, ranks nor a resume change the noise.
            generators = [np.random.default_rng([self.seed, epoch, index]) for index in indices]
            structures = [
                perturb(s, noise.probability, noise.sigma, g) for s, g in zip(structures, generators, strict=True)
            ]
        batch = self.collate(structures, self.rule)
        batch.displacement = torch.from_numpy(np.concatenate([displacements(s) for s in structures])).float()
        known = [moving_atoms(s) & (s.relaxed_positions is not None) for s in structures]
        batch.displacement_known = torch.from_numpy(np.concatenate(known))
        return batch
