"""A `LabelScaling` as the normalisers and element references of fairchem's trainers, and back."""

import torch
from fairchem.core.modules.normalization.element_references import LinearReferences
from fairchem.core.modules.normalization.normalizer import Normalizer

from ...training.scaling import LabelScaling

Normalizers = dict[str, Normalizer]
References = dict[str, LinearReferences]


def for_fairchem(scaling: LabelScaling, device: torch.device) -> tuple[Normalizers, References]:
    """A trainer's `normalizers` and `elementrefs`."""
    normalizers = {
        name: Normalizer(float(shift), float(scale)).to(device)
        for name, (shift, scale) in scaling.normalizers.items()
    }
    references = {
        name: LinearReferences(torch.tensor(values, dtype=torch.float64)).to(device)
        for name, values in scaling.references.items()
    }
    return normalizers, references


def from_fairchem(normalizers: Normalizers, references: References) -> LabelScaling:
    return LabelScaling(
        {name: (float(part.mean), float(part.rmsd)) for name, part in normalizers.items()},
        {name: part.element_references.cpu().numpy() for name, part in references.items()},
    )
