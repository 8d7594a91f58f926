"""The one step between a network's outputs and physical units."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..storage.checkpoint import Checkpoint
from ..structures.structure import MAX_ATOMIC_NUMBER


class Scale(nn.Module):
    """A target is `scale * output + shift`, plus a reference for each atom by its atomic number."""

    shift: Tensor
    scale: Tensor
    references: Tensor

    def __init__(
        self, shift: float = 0.0, scale: float = 1.0, references: Any = (), persistent: bool = True
    ) -> None:
        super().__init__()
        given = torch.as_tensor(references, dtype=torch.float64)[: MAX_ATOMIC_NUMBER + 1]
        for_all_elements = nn.functional.pad(given, (0, MAX_ATOMIC_NUMBER + 1 - len(given)))
        self.register_buffer("references", for_all_elements, persistent)
        self.register_buffer("shift", torch.tensor(shift, dtype=torch.float64), persistent)
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64), persistent)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Scale":
        """Follows the model to a device, but stays in float64.

        In float32, total energies would be rounded by several meV.
        """
        device = fn(self.scale.new_zeros(0, dtype=torch.float32)).device
        if device.type != "mps":  # which has no float64
            for name, values in list(self.named_buffers()):
                setattr(self, name, values.to(device))
        return self

    def of_systems(self, values: Tensor, numbers: Tensor, systems: Tensor) -> Tensor:
        """Scalars `[systems]`, in float64. `numbers` and `systems` are `[atoms]`."""
        device = self.scale.device
        totals = values.to(device).double() * self.scale + self.shift
        return totals.index_add(0, systems.to(device), self.references[numbers.to(device)])

    def of_shares(
        self, shares: Tensor, numbers: Tensor, systems: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """The values of `count` systems, and their atoms' `shares` of them, all in float64."""
        device = self.scale.device
        systems = systems.to(device)
        shares = shares.to(device).double()
        zeros = self.scale.new_zeros(count)
        atom_counts = zeros.index_add(0, systems, torch.ones_like(shares))
        references = self.references[numbers.to(device)]
        shares = shares * self.scale + references + self.shift / atom_counts[systems]
        return zeros.index_add(0, systems, shares), shares


class Scaling(nn.Module):
    """The `Scale` of each target, as `scaling[name]`."""

    def __init__(self, scales: Mapping[str, Scale]) -> None:
        super().__init__()
        self.scales = nn.ModuleDict({f"of_{name}": scale for name, scale in scales.items()})

    def __getitem__(self, name: str) -> Any:
        return self.scales[f"of_{name}"]

    @classmethod
    def of_checkpoint(
        cls, checkpoint: Checkpoint, names: list[str], gradient_forces: bool
    ) -> "Scaling":
        """From fairchem's normalisers and element references."""
        normalizers = checkpoint["normalizers"]
        references = checkpoint.get("elementrefs") or {}
        scales: dict[str, Scale] = {}
        for name in names:
            if gradient_forces and name in ("forces", "stress"):
                # the gradients of an output have its scale
                scales[name] = Scale(scale=float(scales["energy"].scale))
                continue
            normalizer = normalizers.get(name, {"mean": 0.0, "rmsd": 1.0})
            per_element = references[name]["element_references"] if name in references else ()
            scales[name] = Scale(float(normalizer["mean"]), float(normalizer["rmsd"]), per_element)
        return cls(scales)
