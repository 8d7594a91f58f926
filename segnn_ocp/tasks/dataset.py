"""What the trainer asks of a task's data."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.utils.data import Dataset
from torch_geometric.data import Batch, Data

from ..config.strict import Strict
from ..config.transforms import Transforms
from ..errors import UserError, some

FINGERPRINT_SAMPLES = 20_000


def evenly_spaced(indices: np.ndarray, limit: int) -> list[int]:
    return indices[:: -(-len(indices) // limit)].tolist()


class DatasetOptions(Strict):
    """The keys of `dataset.train`, `dataset.val` and `dataset.test`. A format adds its own in a subclass."""

    format: str
    src: str
    split: Literal["train", "val", "test"] = "train"
    first_n: PositiveInt | None = None
    holdout: float = Field(0.0, ge=0, lt=1)
    transforms: Transforms = Transforms()
    use_train_settings: bool = True

    @property
    def sources(self) -> list[str]:
        """Some formats take a list as `src`."""
        return [self.src] if isinstance(self.src, str) else self.src

    @property
    def name(self) -> str:
        return some(self.sources, 1)


class TaskDataset(Dataset):
    """Subclasses set `num_samples` and define `__getitem__`; the other methods have defaults.

    A sample is a `Data` with `natoms`, `fixed`, `sid` and its targets.
    """

    Options: ClassVar[type[DatasetOptions]] = DatasetOptions
    baseline_name: str = "training median"
    unit: str = ""
    referenced: tuple[str, ...] = ()  # the targets whose element references are fitted unasked
    num_samples: int

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.options: Any = self.Options(**config)
        self.paths = [Path(source) for source in self.options.sources]

    def __len__(self) -> int:
        return self.num_samples

    @classmethod
    def check_source(cls, options: Any) -> None:
        """Raise a `UserError` now, before a job is queued, if the data will not be there."""

    @classmethod
    def check_config(cls, options: Any, config: dict[str, Any]) -> None:
        """Raise a `UserError` if the model or the outputs do not suit these data."""

    def attach(self, model: nn.Module, seed: int) -> None:
        """Learn from the model how to prepare its input. Called before the loader's workers start."""

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        """Runs in the loader's workers. `epoch` is None outside training."""
        return Batch.from_data_list([self[index] for index in indices])

    def cost(self, index: int) -> float:
        """The work that a sample takes, in any unit, for balancing ranks. Every rank asks, so it must read nothing."""
        return 1.0

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return np.concatenate([np.ravel(self[index][target]) for index in indices])

    def contents(self) -> Iterator[bytes]:
        """Inputs and labels, to tell whether they have changed. Of a large set, evenly spaced samples."""
        for index in evenly_spaced(self.selected(), FINGERPRINT_SAMPLES):
            for _, value in sorted(self[index].items(), key=lambda item: item[0]):
                if isinstance(value, Tensor):
                    yield value.numpy().tobytes()

    def start_heights(self) -> dict[str, list[float]]:
        """Of the adsorbates, for the checkpoint to record."""
        return {}

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """The shift and scale between labels and the model's output."""
        return float(labels.mean()), float(labels.std())

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        """The trivial prediction that a run's score is shown beside."""
        return batch[target].new_full(batch[target].shape, median)

    def selected(self) -> np.ndarray:
        """The samples of this split, after `first_n` and `holdout`."""
        options, indices = self.options, np.arange(len(self))
        if options.first_n:
            if options.first_n > len(indices):
                raise UserError(f"dataset.{options.split}.first_n is {options.first_n}, but there are {len(indices)}.")
            indices = indices[: options.first_n]
        if options.holdout:
            if len(indices) < 2:
                raise UserError(f"{options.name} has one sample, too few to hold any out; set --dataset.val.src.")
            held = self.held_out(indices, min(max(round(options.holdout * len(indices)), 1), len(indices) - 1))
            indices = np.setdiff1d(indices, held) if options.split == "train" else np.sort(held)
        return indices

    def held_out(self, indices: np.ndarray, count: int) -> np.ndarray:
        """About `count` of these samples, for validation."""
        return np.random.RandomState(0).permutation(indices)[:count]

    # With `trainer: ocp`, fairchem asks for these three.
    _metadata: ClassVar[dict] = {}

    @property
    def indices(self) -> np.ndarray:
        return self.selected()

    def metadata_hasattr(self, name: str) -> bool:
        return False
