"""The `s2ef` data format: frames with their energy, forces and stress."""

import glob
import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor
from torch_geometric.data import Data

from ..atoms.batch import InputRule
from ..atoms.structure import Structure
from ..data.collection import Collection
from ..data.frames import FrameLabeller, trajectories
from ..data.units import parse_unit
from ..errors import UserError
from .dataset import FINGERPRINT_SAMPLES, DatasetOptions, evenly_spaced
from .fingerprints import STATISTICS_SAMPLES
from .structures import StructureDataset

log = logging.getLogger(__name__)
TARGETS = {"energy": "system", "forces": "atom", "stress": "system"}
MAX_GROUPED = 200_000  # frames; finding their trajectories reads them all


class S2efOptions(DatasetOptions):
    src: str | list[str] = Field(min_length=1)  # type: ignore[assignment]
    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    trajectory_key: str | None = None
    energy_unit: str | None = None
    allow_unconverged: bool = False
    key_mapping: dict[str, str] | None = None

    @model_validator(mode="after")
    def _one_key_each(self) -> "S2efOptions":
        for key, target in (self.key_mapping or {}).items():
            if target not in TARGETS or vars(self)[f"{target}_key"] not in (None, key):
                raise ValueError("key_mapping can only name the keys of energy, forces and stress, once each")
            setattr(self, f"{target}_key", key)
        if self.stress_key and self.virial_key:
            raise ValueError("give either stress_key or virial_key")
        return self


class S2efDataset(StructureDataset):
    Options = S2efOptions
    unit = "eV"
    baseline_name = "median energy, no force"
    referenced = ("energy",)

    @classmethod
    def check_source(cls, options: S2efOptions) -> None:
        parse_unit(options.energy_unit, f"dataset.{options.split}.energy_unit")
        for source in options.sources:
            if not (Path(source).exists() or glob.glob(source, recursive=True)):
                raise UserError(
                    f"dataset.{options.split}.src: {source} does not exist. "
                    f"Give frames with energies and forces as --dataset.{options.split}.src=PATH."
                )
            if Path(source).suffix.lower() == ".lmdb":
                cls({**options.model_dump(), "src": source}).structure(0)

    @classmethod
    def check_config(cls, options: S2efOptions, config: dict[str, Any]) -> None:
        model, outputs, given = config["model"], config["outputs"], options.transforms.normalizer or {}
        if model["name"] == "segnn" and not model["forces"]:
            raise UserError("format s2ef needs a force model: start from configs/s2ef/small.yml.")
        if any(TARGETS.get(name) != output["level"] for name, output in outputs.items()) or "energy" not in outputs:
            raise UserError("the outputs of s2ef are energy and stress, of level system, and forces, of level atom.")
        if "stress" in outputs and model.get("forces") == "direct":
            raise UserError("only gradient forces come with a stress; set model.forces: gradient.")
        if any(normalizer.mean for name, normalizer in given.items() if name != "energy"):
            raise UserError("only the energy's normaliser can have a mean: a shifted force would not turn.")
        scales = {name: normalizer.stdev or normalizer.rmsd for name, normalizer in given.items()}
        if model.get("forces") == "gradient" and set(scales.values()) - {scales.get("energy")}:
            raise UserError("gradient forces have the scale of the energy, so give all normalisers its stdev.")

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        o = self.options
        keys = o.energy_key, o.forces_key, o.stress_key, o.virial_key
        self.collection = Collection(o.sources, FrameLabeller(*keys, parse_unit(o.energy_unit), o.allow_unconverged))
        self.num_samples = len(self.collection)
        if not self.num_samples:
            raise UserError(f"{o.name} holds no converged frame.")

    def structure(self, index: int) -> Structure:
        frame = self.collection[index]
        return frame if self.options.split == "test" else self.collection.labeller.require(frame)

    def held_out(self, indices: np.ndarray, count: int) -> np.ndarray:
        """Whole trajectories, since a frame's neighbours would give its labels away."""
        groups = self._trajectories[indices]
        names, sizes = np.unique(groups, return_counts=True)
        if len(names) == 1:
            return indices[-count:]
        order = np.random.RandomState(0).permutation(len(names))
        taken, total = [], 0
        for group in order:
            if abs(total + sizes[group] - count) < abs(total - count) and total + sizes[group] < len(indices):
                taken.append(names[group])
                total += sizes[group]
        return indices[np.isin(groups, taken or names[sizes.argmin()])]

    @cached_property
    def _trajectories(self) -> np.ndarray:
        if (count := self.options.first_n or len(self)) > MAX_GROUPED:
            raise UserError(f"{self.options.name} is too large to split by trajectory; set --dataset.val.src.")
        found = trajectories((self.collection[index] for index in range(count)), self.options.trajectory_key)
        if len(set(found)) == 1 and self.options.split == "val":
            log.warning("%s is one trajectory, so its last frames validate, which flatters.", self.options.name)
        return np.array(found)

    def collate(self, structures: list[Structure], rule: InputRule | None) -> Data:
        batch = super().collate(structures, rule)
        forces = [s.forces for s in structures if s.forces is not None]
        if len(forces) == len(structures):
            stresses = [np.zeros((3, 3)) if s.stress is None else s.stress for s in structures]
            batch.forces = torch.from_numpy(np.concatenate(forces)).float()
            batch.stress = torch.from_numpy(np.stack(stresses)).float().flatten(1)
            batch.stress_known = torch.tensor([s.stress is not None for s in structures])
        return batch

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        if target == "energy":
            return super().labels(indices, target)
        found = [vars(self.structure(index))[target] for index in indices]
        if all(values is None for values in found):
            raise UserError(f"{self.options.name} has no {target}; name its key, or take it out of outputs.")
        return np.concatenate([values.ravel() for values in found if values is not None])

    def contents(self) -> Iterator[bytes]:
        yield from super().contents()
        yield self.labels(evenly_spaced(self.selected(), STATISTICS_SAMPLES), "energy").tobytes()  # in float64
        if len(self) > FINGERPRINT_SAMPLES:
            yield from self.collection.file_digests()

    def cost(self, index: int) -> float:
        return self.collection.cost(index)

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """No shift, which would not grow with the system, and for all targets the size of the forces."""
        return 0.0, self._force_scale

    @cached_property
    def _force_scale(self) -> float:
        forces = self.labels(evenly_spaced(self.selected(), STATISTICS_SAMPLES), "forces")
        return float(np.sqrt(np.mean(forces**2)))

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        return super().baseline(batch, target, median if target == "energy" else 0.0)
