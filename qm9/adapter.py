"""The `qm9` data format; found through the `segnn_ocp.adapters` entry points.

The model is `segnn` itself.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import field_validator

from segnn_ocp.errors import DataWarning, UserError, nearest, some
from segnn_ocp.plugin import DatasetOptions, StructureDataset, registry
from segnn_ocp.structures.structure import Structure

from .prepare import PREPARED_NAME, prepared_file, read_prepared
from .split import split_indices
from .targets import UNITS, in_paper_units


class QM9Options(DatasetOptions):
    target: str | None = None

    @field_validator("target")
    @classmethod
    def _known(cls, target: str | None) -> str | None:
        if target is not None and target not in UNITS:
            raise ValueError(f"should be a QM9 target ({nearest(target, UNITS)})")
        return target


@registry.register_dataset("qm9")
class QM9Dataset(StructureDataset):
    Options = QM9Options
    takes_model_target = True
    flags_molecules = True

    @classmethod
    def check_source(cls, options: QM9Options) -> None:
        source = Path(options.src)
        if not source.exists() and source.name != PREPARED_NAME:
            raise UserError(
                f"dataset.{options.split}.src: {source} does not exist. Run `segnn-ocp download "
                "qm9`."
            )
        prepared_file(source)  # now, since a compute node may have no internet

    @classmethod
    def check_config(cls, options: QM9Options, config: dict[str, Any]) -> None:
        if config["model"].get("target", options.target) != options.target:
            raise UserError(f"set model.target to one of {', '.join(UNITS)}, or to null.")
        for name, target in (options.targets or {}).items():
            key = target["key"]
            if key not in UNITS:
                raise UserError(f"targets.{name}: QM9 has no {key}; {nearest(key, UNITS)}")
            if target["unit"] not in ("", UNITS[key]):
                raise UserError(f"targets.{name}.unit must be {UNITS[key]}, as QM9's labels are.")

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        options = self.options
        self.target = options.target or ""
        self.unit = UNITS.get(self.target, "")
        arrays = read_prepared(prepared_file(Path(options.src)))
        wanted = split_indices()[options.split]
        present = np.isin(wanted, arrays["index"])
        if not present.any():
            raise UserError(f"{options.src} holds no molecule of QM9's {options.split} split.")
        if not present.all():
            message = (
                f"{options.src} lacks molecules {some(np.sort(wanted[~present]))} of the "
                f"{options.split} split."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        self.molecules = wanted[present]
        rows = np.searchsorted(arrays["index"], self.molecules)
        self.numbers = arrays["numbers"][rows]
        self.positions = arrays["positions"][rows]
        raw = arrays["targets"][rows]
        self.table = np.stack([in_paper_units(name, raw, self.numbers) for name in UNITS], axis=1)
        self.values: Any = self.table[:, list(UNITS).index(self.target)] if self.target else None
        self.sizes = np.count_nonzero(self.numbers, axis=1)
        self.num_samples = len(rows)

    def structure(self, index: int) -> Structure:
        size = self.sizes[index]
        return Structure(
            self.numbers[index, :size],
            self.positions[index, :size],
            cell=np.zeros((3, 3)),
            pbc=np.zeros(3, bool),
            tags=np.zeros(size, int),
            fixed=np.zeros(size, bool),
            source=self.options.src,
            index=index,
            id=str(self.molecules[index]),
            label=self.values[index] if self.target else None,
            info=dict(zip(UNITS, self.table[index].tolist(), strict=True)),
        )

    def cost(self, index: int) -> float:
        return self.sizes[index]

    def labels(self, indices: Sequence[int], target: str) -> np.ndarray:
        return self.values[indices]

    def fit_normalizer(self, labels: np.ndarray, target: str) -> tuple[float, float]:
        """The mean and mean absolute deviation of the whole training split, or of what element
        references leave.
        """
        values = (
            labels if self.options.transforms.element_references else self.values[self.selected()]
        )
        return float(values.mean()), float(np.abs(values - values.mean()).mean())
