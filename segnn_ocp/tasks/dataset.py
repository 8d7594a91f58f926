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
from ..training.labelled import evenly_spaced

FINGERPRINT_SAMPLES = 20_000


class DatasetOptions(Strict):
    """The keys of `dataset.train`, `dataset.val` and `dataset.test`.

    A format adds its own in a subclass.
    """

    format: str
    src: str
    split: Literal["train", "val", "test"] = "train"
    first_n: PositiveInt | None = None
    holdout: float = Field(0.0, ge=0, lt=1)
    transforms: Transforms = Transforms()
    use_train_settings: bool = True
    # filled in from the config's section of this name
    targets: dict[str, dict[str, Any]] | None = None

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
    takes_model_target: ClassVar[bool] = False  # whether its option `target` must be `model.target`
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
        """Learn from the model how to prepare its input.

        Called before the loader's workers start.
        """

    def load_batch(self, indices: Sequence[int], epoch: int | None) -> Data:
        """Runs in the loader's workers. `epoch` is None outside training."""
        return Batch.from_data_list([self[index] for index in indices])

    @property
    def skips_bad_records(self) -> bool:
        """True for a set that is too large to be checked before the first step."""
        return False

    def good_ones(self, indices: list[int]) -> list[int]:
        """These samples, less those that are skipped."""
        return indices

    def cost(self, index: int) -> float:
        """The work that a sample takes, in any unit, for balancing ranks.

        Every rank asks, so it must read nothing.
        """
        return 1.0

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return np.concatenate([np.ravel(self[index][target]) for index in indices])

    def labelled(self, indices: np.ndarray, target: str) -> np.ndarray:
        """Those of these samples that have a label for the target."""
        return indices

    def labels_of(self, target: str) -> Any:
        """What answers `labels`, `labelled`, `fit_normalizer` and `baseline` for this target."""
        return self

    def groups(self, indices: Sequence[int]) -> list[str] | None:
        """A name for each sample, by which a report may group the errors."""
        return None

    def is_plain(self) -> bool:
        """Whether every label is there and counts alike, as fairchem's own trainers assume."""
        return True

    def isolated_atoms(self) -> dict[int, float]:
        """Their energies by atomic number, which are then the element references."""
        return {}

    def is_vector(self, target: str, level: str) -> bool:
        """Whether its labels turn with the input, as a vector or a tensor does.

        They are then never shifted.
        """
        first = self.selected()[:5].tolist()
        sample = self[(self.good_ones(first) or first)[0]]
        if target not in sample:
            raise UserError(
                f"outputs names {target!r}, but the format {self.options.format} gives no such "
                "label. To learn a further property of structures, describe it under `targets`."
            )
        shape = np.shape(sample[target])
        is_per_atom_list = level == "atom" and len(shape) == 1
        return bool(shape) and shape[-1] in (3, 9) and not is_per_atom_list

    def contents(self) -> Iterator[bytes]:
        """Inputs and labels, to tell whether they have changed.

        Of a large set, evenly spaced samples.
        """
        for index in evenly_spaced(self.selected(), FINGERPRINT_SAMPLES):
            for _, value in sorted(self[index].items(), key=lambda item: item[0]):
                if isinstance(value, Tensor):
                    yield value.numpy().tobytes()

    def start_heights(self) -> dict[str, list[float]]:
        """Of the adsorbates, for the checkpoint to record."""
        return {}

    def domain(self) -> dict[str, Any]:
        """The adsorbates and sizes of these data, by which a prediction is flagged.

        Empty for other tasks.
        """
        return {}

    def molecule_domain(self) -> dict[str, Any]:
        """Likewise for properties of molecules: their sizes, bonds and angles."""
        return {}

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """The shift and scale between labels and the model's output.

        A vector gets no shift, whatever this says.
        """
        return float(labels.mean()), float(labels.std())

    def baseline(self, batch: Data, target: str, median: float) -> Tensor:
        """The trivial prediction that a run's score is shown beside."""
        return batch[target].new_full(batch[target].shape, median)

    def available(self) -> np.ndarray:
        """The samples that are left after `first_n`."""
        options = self.options
        if (options.first_n or 0) > len(self):
            raise UserError(
                f"dataset.{options.split}.first_n is {options.first_n}, but there are {len(self)}."
            )
        return np.arange(options.first_n or len(self))

    def selected(self) -> np.ndarray:
        """The samples of this split: those that are `available`, parted by `holdout`."""
        options = self.options
        indices = self.available()
        if options.holdout:
            if len(indices) < 2:
                raise UserError(
                    f"{options.name} has one sample, too few to hold any out; set "
                    "--dataset.val.src."
                )
            held = self.held_out(
                indices, min(max(round(options.holdout * len(indices)), 1), len(indices) - 1)
            )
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
