"""What the training labels say about the shift, scale and element references of each target."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..config.transforms import ElementReferences, Fit
from ..data.references import read_references
from ..errors import UserError
from ..models.charges import nuclear_extent, unit_size
from ..models.fitting import FITTING_SAMPLES, needs_fitting, with_fitted
from ..models.targets import Target
from ..structures.structure import ADSORBATE, MAX_ATOMIC_NUMBER, Structure
from .fingerprints import STATISTICS_SAMPLES, label_fingerprint
from .labelled import LabelledData, evenly_spaced
from .references import ELEMENTS, Compositions, span_of
from .scaling import LabelScaling

COMPOSITION_SAMPLES = 500_000
_SEARCHED_FOR_LABELS = 50_000
REFIT_SAMPLES = 512  # for the shift of a model that is fine-tuned


@dataclass
class LabelStatistics:
    fingerprint: str
    medians: dict[str, float]
    normalizers: dict[str, tuple[float, float]]
    references: dict[str, np.ndarray] = field(default_factory=dict)  # by atomic number
    given: set[str] = field(default_factory=set)  # the targets whose normaliser the config states
    # span those that the references are right for
    compositions: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, dataset: LabelledData, targets: Sequence[str] | Mapping[str, Any]
    ) -> "LabelStatistics":
        """From all samples, or from evenly spaced ones of a large set.

        `targets` may be the config's `outputs`.
        """
        levels = {
            name: targets[name].get("level") if isinstance(targets, Mapping) else None
            for name in targets
        }
        vectors = {
            name for name, level in levels.items() if dataset.is_vector(name, level or "system")
        }
        stated = dataset.options.transforms.normalizer or {}
        references, spans = _references(
            dataset, refused=vectors | {name for name in levels if levels[name] == "atom"}
        )
        statistics = cls(
            label_fingerprint(dataset, list(targets)), {}, {}, references, set(stated), spans
        )
        for target in targets:
            sample = labelled_sample(dataset, target, STATISTICS_SAMPLES)
            labels = dataset.labels_of(target).labels(sample, target)
            statistics.medians[target] = 0.0 if target in vectors else float(np.median(labels))
            labels = labels - _known_part(dataset, sample, target)
            if target in references:
                labels = labels - compositions(dataset, sample) @ references[target]
            shift, scale = dataset.labels_of(target).fit_normalizer(labels, target)
            if target in stated:
                _check_mean(dataset, target, stated[target].mean)
                shift = stated[target].mean
                scale = stated[target].stdev or stated[target].rmsd
            if shift and target in vectors:
                if target in stated:
                    raise UserError(
                        f"the normaliser of {target} has a mean, but a shifted vector would not "
                        "turn."
                    )
                shift = 0.0
                scale = float(np.sqrt(np.mean(labels**2)))
            statistics.normalizers[target] = shift, scale if scale > 1e-12 else 1.0
        return statistics

    def scaling(self) -> LabelScaling:
        """That of a new model."""
        return LabelScaling(dict(self.normalizers), dict(self.references), dict(self.compositions))


def _kind_of(dataset: Any, target: str) -> Target:
    return Target(**(dataset.options.targets or {}).get(target, {}))


def _check_mean(dataset: Any, target: str, mean: float) -> None:
    kind = _kind_of(dataset, target)
    if mean and (kind.difference or kind.pooling == "dipole"):
        raise UserError(
            f"the normaliser of {target} has a mean, but a difference or a dipole takes none."
        )


def _known_part(dataset: Any, indices: list[int], target: str) -> np.ndarray | float:
    """Of these samples' labels, what the model computes and need not learn."""
    kind = _kind_of(dataset, target)
    if kind.pooling != "extent":
        return 0.0
    structures = map(partial(_example, dataset), indices)
    extents = np.array([nuclear_extent(s.numbers, s.positions) for s in structures])
    return extents / unit_size("extent", kind.unit)


def labelled_sample(dataset: LabelledData, target: str, limit: int) -> list[int]:
    """Evenly spaced samples that have a label for this target."""
    if len(dataset.selected()) > max(limit, _SEARCHED_FOR_LABELS):
        # where most have one, few need be read
        with suppress(UserError):
            with_label = dataset.labels_of(target).labelled(
                np.array(evenly_spaced(dataset.selected(), limit)), target
            )
            if len(with_label) > limit // 2:
                return with_label.tolist()
    candidates = np.array(evenly_spaced(dataset.selected(), max(limit, _SEARCHED_FOR_LABELS)))
    return evenly_spaced(dataset.labels_of(target).labelled(candidates, target), limit)


def compositions(dataset: Any, indices: list[int]) -> np.ndarray:
    """`[samples, atomic numbers]`, the count of each element."""
    _require_structures(dataset)
    return np.array(
        [
            np.bincount(_example(dataset, i).numbers, minlength=MAX_ATOMIC_NUMBER + 1)
            for i in indices
        ]
    )


def _example(dataset: Any, index: int) -> Structure:
    """An adapter's data set may define only `structure`."""
    return getattr(dataset, "example", dataset.structure)(index)


def _require_structures(dataset: Any) -> None:
    if not hasattr(dataset, "structure"):
        raise UserError(
            f"element references need atomic structures, which format {dataset.options.format} "
            "lacks."
        )


def fit_per_element(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares; elements that never occur get exactly 0."""
    fitted = np.zeros(counts.shape[1])
    present = counts.any(0)
    fitted[present] = np.linalg.lstsq(counts[:, present].astype(float), values, rcond=None)[0]
    return fitted


def _references(
    dataset: LabelledData, refused: set[str]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    transforms = dataset.options.transforms
    further = dataset.options.targets or {}
    scalars = {
        name: target.get("pooling")
        for name, target in further.items()
        if target["type"] == "scalar"
    }
    summed = [name for name, pooling in scalars.items() if pooling in ("sum", "extent")]
    shifted = [name for name, given in (transforms.normalizer or {}).items() if given.mean]
    usual = [name for name in (*dataset.referenced, *summed) if name not in shifted]
    settings = transforms.element_references or ElementReferences(fit=Fit(targets=usual))
    files = settings.model_extra or {}
    fitted = set(settings.fit.targets if settings.fit else ()) - files.keys()
    if unsuited := (fitted | files.keys()) & (refused | (further.keys() - set(summed))):
        raise UserError(
            f"{min(unsuited)} cannot have element references: they suit only a scalar that is "
            "summed over atoms."
        )
    references = {}
    spans = {}
    for name in fitted | files.keys():
        given = (
            read_references(Path(files[name].file)) if name in files else np.full(ELEMENTS, np.nan)
        )
        if name == "energy":
            for element, energy in dataset.isolated_atoms().items():
                given[element] = energy if np.isnan(given[element]) else given[element]
        if np.isnan(given).any():
            present = compositions_of(dataset, name)
            references[name] = present.fitted(given)
            spans[name] = span_of(present.counts, np.eye(ELEMENTS)[~np.isnan(given)])
        else:
            references[name] = given
            spans[name] = np.eye(ELEMENTS)
    return references, spans


def compositions_of(dataset: Any, target: str) -> Compositions:
    """Of all labelled samples, since a rare element would slip through a sample.

    Only huge sets are thinned.
    """
    _require_structures(dataset)
    indices = labelled_sample(dataset, target, COMPOSITION_SAMPLES)
    labels = dataset.labels_of(target)

    def sample(index: int) -> tuple[int, np.ndarray, float]:
        label = labels.labels([index], target) - _known_part(dataset, [index], target)
        return index, _example(dataset, index).numbers, label.item()

    return Compositions.of(map(sample, indices))


def refit_sample(dataset: Any, target: str, per_element: bool) -> list[int]:
    """For the shift of a model that is fine-tuned.

    It leaves out no element and no direction of composition.
    """
    sample = labelled_sample(dataset, target, REFIT_SAMPLES)
    sample = (
        sorted({*sample, *compositions_of(dataset, target).spanning_examples()})
        if per_element
        else sample
    )
    return dataset.good_ones(sample)


def fit_adsorbate_offsets(model: Any, dataset: Any, sample: list[int], errors: np.ndarray) -> None:
    """Changes an additive model's offsets, so as to remove most of these normalised errors."""
    structures = map(partial(_example, dataset), sample)
    counts = np.array(
        [np.bincount(s.numbers[s.tags == ADSORBATE], minlength=ELEMENTS) for s in structures]
    )
    model.adsorbate_offsets += model.adsorbate_offsets.new_tensor(fit_per_element(counts, errors))


def settled_compositions(
    training_data: Mapping[str, Any], target: str, references: np.ndarray
) -> np.ndarray:
    """What a checkpoint's references were fitted to.

    One that does not say is taken to know each of its elements.
    """
    stored = (training_data.get("compositions") or {}).get(target)
    if stored is not None:
        return np.asarray(stored, dtype=float).reshape(-1, ELEMENTS)
    return np.eye(ELEMENTS)[np.flatnonzero(references[:ELEMENTS])]


def fitted_model_settings(settings: dict[str, Any], dataset: Any) -> dict[str, Any]:
    """With what follows from the training data, or from evenly spaced samples of a large set."""
    if not (needs_fitting(settings) and hasattr(dataset, "structure")):
        return settings
    return with_fitted(
        settings,
        map(partial(_example, dataset), evenly_spaced(dataset.selected(), FITTING_SAMPLES)),
    )
