"""The shift, scale and element references that lie between a task's labels and the model's output."""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..atoms.structure import MAX_ATOMIC_NUMBER
from ..config.transforms import ElementReferences, Fit
from ..errors import UserError, one_line
from ..storage.checkpoint import read_plain_file
from .dataset import TaskDataset, evenly_spaced
from .fingerprints import STATISTICS_SAMPLES, label_fingerprint
from .structures import StructureDataset

REFIT_SAMPLES = 512  # for the shift of a model that is fine-tuned


@dataclass
class LabelStatistics:
    fingerprint: str
    medians: dict[str, float]
    normalizers: dict[str, tuple[float, float]]
    references: dict[str, np.ndarray] = field(default_factory=dict)  # by atomic number
    given: set[str] = field(default_factory=set)  # the targets whose normaliser the config states

    @classmethod
    def of(cls, dataset: TaskDataset, targets: list[str]) -> "LabelStatistics":
        """From all samples, or from evenly spaced ones of a large set."""
        sample = evenly_spaced(dataset.selected(), STATISTICS_SAMPLES)
        stated = dataset.options.transforms.normalizer or {}
        found = cls(label_fingerprint(dataset, targets), {}, {}, _references(dataset), set(stated))
        for target in targets:
            labels = dataset.labels(sample, target)
            found.medians[target] = float(np.median(labels))
            if target in found.references:
                labels = labels - compositions(dataset, sample) @ found.references[target]
            shift, scale = dataset.fit_normalizer(labels, target)
            if target in stated:
                shift, scale = stated[target].mean, stated[target].stdev or stated[target].rmsd
            found.normalizers[target] = shift, scale if scale > 1e-12 else 1.0
        return found


def compositions(dataset: TaskDataset, indices: list[int]) -> np.ndarray:
    """`[samples, atomic numbers]`, the count of each element."""
    if not isinstance(dataset, StructureDataset):
        raise UserError(f"element references need atomic structures, which format {dataset.options.format} lacks.")
    return np.array([np.bincount(dataset.structure(i).numbers, minlength=MAX_ATOMIC_NUMBER + 1) for i in indices])


def fit_per_element(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares; elements that never occur get exactly 0."""
    fitted, present = np.zeros(counts.shape[1]), counts.any(0)
    fitted[present] = np.linalg.lstsq(counts[:, present].astype(float), values, rcond=None)[0]
    return fitted


def _references(dataset: TaskDataset) -> dict[str, np.ndarray]:
    transforms = dataset.options.transforms
    shifted = [name for name, given in (transforms.normalizer or {}).items() if given.mean]
    usual = [name for name in dataset.referenced if name not in shifted]
    settings = transforms.element_references or ElementReferences(fit=Fit(targets=usual))
    found = {target: read_references(Path(entry.file)) for target, entry in (settings.model_extra or {}).items()}
    if settings.fit:
        sample = evenly_spaced(dataset.selected(), settings.fit.samples or STATISTICS_SAMPLES)
        for target in set(settings.fit.targets) - found.keys():
            found[target] = fit_per_element(compositions(dataset, sample), dataset.labels(sample, target))
    return found


def read_references(path: Path) -> np.ndarray:
    """fairchem's `.npz` or `.pt` file of one energy per atomic number."""
    try:
        content = np.load(path) if path.suffix == ".npz" else read_plain_file(path)
        values = np.asarray(content["coeff" if "coeff" in content else "element_references"], dtype=float).ravel()
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise UserError(f"{path} holds no element references under `coeff` ({one_line(error)}).") from error
    return np.pad(values, (0, MAX_ATOMIC_NUMBER + 1))[: MAX_ATOMIC_NUMBER + 1]
