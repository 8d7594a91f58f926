"""The weights of NO, fitted again once the network is trained.

Nearly all of its energies are patterns on platinum. They drown the few on other metals, so that
training leaves NO on copper about 0.5 eV too low.
"""

from pathlib import Path

import numpy as np
import torch

from .dataset import MetalSurfaces
from .model import ModelOfSources

_ADSORBATE = "NO"
_SOURCES = ("coverage_hoffmann", "cheat_pure")  # the first sets the scale
# Of the factors' summed variance. With one metal left out, 0.3 to 3 do about equally well, and the
# largest spares the top sites, for which there are no energies.
_RIDGE = 3.0


@torch.no_grad()
def refit(model: ModelOfSources, data: Path) -> None:
    dataset = MetalSurfaces({"src": str(data), "format": "metal_surfaces", "split": "train"})
    dataset.attach(model, seed=0)
    factors, errors, sources = [], [], []
    for index, sample in enumerate(dataset.samples):
        if sample.source not in _SOURCES:
            continue
        batch = dataset.load_batch([index], None)  # each of its systems has one molecule
        found = zip(sample.systems, model(batch)["energy"], model.factors(batch), strict=True)
        for system, energy, its_factors in found:
            if system.adsorbates == [_ADSORBATE]:
                factors.append(its_factors.numpy())
                errors.append(system.label - float(energy))
                sources.append(sample.source)
    if errors:
        weights, constant = ridge_fit(np.array(factors), np.array(errors), np.array(sources))
        model.add_to_kind(_ADSORBATE, torch.from_numpy(weights), constant)


def ridge_fit(
    factors: np.ndarray, energies: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weights, and the constant of the first source. Each source's constant is free."""
    centred = factors.astype(float)
    for source in set(sources):
        centred[sources == source] -= centred[sources == source].mean(0)
    penalty = _RIDGE * centred.var(0).sum() * np.eye(centred.shape[1])
    weights = np.linalg.solve(centred.T @ centred + penalty, centred.T @ energies)
    return weights, float((energies - factors @ weights)[sources == _SOURCES[0]].mean())
