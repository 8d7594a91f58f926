"""Fits the lattice constants that `--bulk` uses to those of the bare slabs."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms

from segnn_ocp.catalysis.surfaces.lattices import lattice_constants

from .surfaces import read_frames

_RANK = 7
_STEPS = 1500
_PENALTY = 2e-5
_KINDS = ("A3B volume", "AB volume", "AB ratio")


def measured(slab: Atoms) -> tuple[dict[str, int], float, float]:
    """The counts of the elements, the volume of an atom, and c/a.

    In L1₀, atoms of one kind lie in rows a/√2 apart.
    """
    counts = Counter(slab.get_chemical_symbols())
    heights = slab.positions[:, 2]
    volume = slab.cell.area(2) * np.ptp(heights) / 2 / 4
    if set(counts.values()) != {6}:
        return counts, volume, 1.0
    row = [
        atom
        for atom in heights.argsort()[:4]
        if slab.numbers[atom] == slab.numbers[heights.argmin()]
    ]
    return counts, volume, 4 * volume / (2**0.5 * slab.get_distance(*row, mic=True)) ** 3


def fit(slabs: list[Atoms]) -> dict[str, Any]:
    data = list(map(measured, slabs))
    metals = sorted({name for counts, _, _ in data for name in counts})
    ordered = [
        [metals.index(name) for name, _ in Counter(counts).most_common()] for counts, _, _ in data
    ]
    first, second = torch.tensor([[names[0], names[-1]] for names in ordered]).T
    share = torch.tensor([max(counts.values()) / 12 for counts, _, _ in data])
    volumes, ratios = torch.tensor([values[1:] for values in data], dtype=torch.float32).log().T
    generator = torch.Generator().manual_seed(0)
    log_volumes = torch.stack(
        [volumes[first == metal].median() for metal in range(len(metals))]
    ).requires_grad_()
    free = (0.3 * torch.randn(len(metals), _RANK, generator=generator)).requires_grad_()
    forms = (0.01 * torch.randn(3, _RANK + 1, _RANK + 1, generator=generator)).requires_grad_()
    optimizer = torch.optim.Adam([log_volumes, free, forms], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in range(_STEPS):
        numbers = torch.nn.functional.pad(free, (1, 0), value=1.0)
        matrices = torch.cat([forms[:1], forms[1:] + forms[1:].mT])
        of_a3b, of_ab, of_ratio = ((numbers[first] @ matrices) * numbers[second]).sum(2)
        mean = (share * log_volumes[first].exp() + (1 - share) * log_volumes[second].exp()).log()
        errors = (mean + of_a3b * (share == 0.75) + of_ab * (share == 0.5) - volumes).abs() * (
            1 + 9 * (share == 1)
        )
        loss = errors.mean() + 0.3 * ((of_ratio - ratios).abs() * (share == 0.5)).mean()
        optimizer.zero_grad()
        (loss + _PENALTY * (free.square().sum() + 30 * forms.square().sum())).backward()
        optimizer.step()
        schedule.step()

    def plain(tensor: torch.Tensor) -> list:
        return tensor.detach().double().numpy().round(5).tolist()

    return {
        "credit": "Fitted to MamunHighT2019 (Mamun et al. 2019, Scientific Data 6, 76; CC BY 4.0).",
        "volumes": dict(zip(metals, plain(log_volumes.exp()), strict=True)),
        "metals": dict(zip(metals, plain(numbers), strict=True)),
        **dict(zip(_KINDS, plain(matrices), strict=True)),
    }


def write_fit(folder: Path, out: Path) -> None:
    fitted = fit(read_frames(folder / "slabs_train.extxyz.gz"))
    out.write_text(json.dumps(fitted) + "\n", encoding="utf-8")
    errors = []
    for counts, volume, ratio in map(measured, read_frames(folder / "slabs_val.extxyz.gz")):
        a, c = lattice_constants(counts, fitted)
        errors.append(
            (
                abs((a * a * c / 4 / volume) ** (1 / 3) - 1),
                abs(c / a - ratio) if ratio != 1 else np.nan,
            )
        )
    lengths, ratios = np.nanmean(errors, axis=0)
    print(
        f"Lattices of unseen pairs: mean error {lengths:.2%} in the cube root of the volume, and "
        f"{ratios:.3f} in c/a."
    )
