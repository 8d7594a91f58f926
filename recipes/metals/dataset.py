"""The data format `metal_surfaces`.

A sample is one surface, with every candidate of every adsorbate on it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from segnn_ocp.catalysis.placing import with_molecule
from segnn_ocp.plugin import DatasetOptions, StructureDataset, registry
from segnn_ocp.structures.batch import collate
from segnn_ocp.structures.structure import Structure

from .surfaces import Group, close_packed_surfaces, stepped_surfaces
from .variations import strain_of, thickened, varied_poses, varied_slab


class Options(DatasetOptions):
    steps: bool = True  # whether training takes the stepped surfaces too
    strain: float = 0.007


@registry.register_dataset("metal_surfaces")
class MetalSurfaces(StructureDataset):
    Options = Options
    unit = "eV"

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self.surfaces = close_packed_surfaces(self.paths[0], self.options.split)
        if self.options.steps and self.options.split == "train":
            self.surfaces += stepped_surfaces(self.paths[0], "train")
        self.num_samples = len(self.surfaces)

    def structure(self, index: int) -> Structure:
        """One labelled candidate, which stands for its surface in the statistics."""
        surface = self.surfaces[index]
        group = surface.groups[index % len(surface.groups)]
        structure = with_molecule(
            surface.slab, group.molecule, group.positions[group.fits[0].argmax()]
        )
        return replace(structure, label=float(group.energies[0]))

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        return 0.0, float(labels.std())

    def groups_of(self, indices: Sequence[int]) -> list[Group]:
        """In the order of a batch's systems."""
        return [group for index in indices for group in self.surfaces[index].groups]

    def candidates(self, index: int, epoch: int | None = None) -> Iterator[Structure]:
        """Outside training, exactly those of `screen`."""
        surface = self.surfaces[index]
        rng = np.random.default_rng([self.seed, epoch or 0, index])
        strain = np.eye(3)
        slab = surface.slab
        if epoch is not None:
            strain = strain_of(self.options.strain, rng)
            if surface.is_close_packed and rng.random() < 0.3:
                slab = thickened(slab, int(rng.integers(1, 4)))
            slab = varied_slab(slab, strain, rng)
        for molecule, positions, *_ in surface.groups:
            varied = (
                positions if epoch is None else varied_poses(molecule.name, positions, strain, rng)
            )
            first = with_molecule(slab, molecule, varied[0])
            yield from (
                replace(first, positions=np.concatenate([slab.positions, molecule_positions]))
                for molecule_positions in varied
            )

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        """Its `energy` is filled in by the trainer, which matches the labels to the predictions."""
        structures = [structure for index in indices for structure in self.candidates(index, epoch)]
        tensors = collate(structures, self.rule, share_supports=True)
        return Data(
            **tensors,
            sid=[s.id for s in structures],
            energy=torch.zeros(len(structures), dtype=torch.float64),
        )
