"""The `nbody` data format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch_geometric.data import Data

from segnn_ocp import UserError
from segnn_ocp.tasks import DatasetOptions, TaskDataset

from .trajectories import find_npy, read_npy, simulated


@runtime_checkable
class HasTarget(Protocol):
    target: str


class NBodyOptions(DatasetOptions):
    system: Literal["charged", "gravity"] = "charged"
    particles: int = Field(5, ge=2, le=10_000)
    samples: PositiveInt
    simulation_seed: NonNegativeInt = 0


class NBodyDataset(TaskDataset):
    """`src` is a folder to cache simulations in, or one with `.npy` trajectories."""

    Options = NBodyOptions
    baseline_name = "standing still"
    target = "pos_target"

    @classmethod
    def check_source(cls, options: NBodyOptions) -> None:
        source = Path(options.src)
        if (
            find_npy(source, options.split) is None
            and not source.is_dir()
            and source.name != "nbody"
        ):
            raise UserError(
                f"dataset.{options.split}.src: {source} is no folder. Create it to cache "
                "simulations there."
            )
        for name, normalizer in (options.transforms.normalizer or {}).items():
            if normalizer.mean:
                raise UserError(
                    f"the normaliser of {name} has a mean; shifting a vector would break "
                    "equivariance."
                )

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        o = self.options
        file = find_npy(Path(o.src), o.split)
        arrays = (
            read_npy(file)
            if file
            else simulated(
                Path(o.src), o.system, o.particles, o.simulation_seed, o.split, o.samples
            )
        )
        self.arrays = {name: values[: o.samples] for name, values in arrays.items()}
        self.num_samples, self.particles = self.arrays["charge"].shape

    def attach(self, model: nn.Module, seed: int) -> None:
        self.target = model.target if isinstance(model, HasTarget) else self.target
        if self.target not in self.arrays:
            raise UserError(
                f"{self.options.src} has no {self.target}; only system: gravity records forces."
            )
        if self.target == "force_target":
            self.baseline_name = "zero force"

    def __getitem__(self, index: int) -> Data:
        values = {name: torch.from_numpy(array[index]) for name, array in self.arrays.items()}
        return Data(
            **values, natoms=self.particles, fixed=torch.zeros(self.particles), sid=str(index)
        )

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        values = {
            name: torch.from_numpy(array[indices]).flatten(0, 1)
            for name, array in self.arrays.items()
        }
        return Data(
            **values,
            natoms=torch.full((len(indices),), self.particles),
            batch=torch.arange(len(values["pos"])) // self.particles,
            fixed=torch.zeros(len(values["pos"])),
            sid=list(map(str, indices)),
        )

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return self.arrays[target][indices].ravel()

    def contents(self) -> Iterator[bytes]:
        return (array[self.selected()].tobytes() for _, array in sorted(self.arrays.items()))

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """Never a shift, which would break equivariance.

        Positions stay as they are: the model adds to its input.
        """
        return 0.0, float(np.sqrt(np.mean(labels**2))) if target == "force_target" else 1.0

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        return batch.pos if target == "pos_target" else torch.zeros_like(batch.pos)
