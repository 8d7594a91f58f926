"""What lies between a model's outputs and its labels, as plain numbers that any host can take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..models.atoms import AtomsSEGNN

Outputs = Mapping[str, Mapping[str, Any]]  # a config's section of that name


@dataclass
class LabelScaling:
    """A label is `scale * output + shift`, plus a reference for each of its atoms.

    Attributes:
        normalizers: each target's shift and scale.
        references: for the targets that have them, by atomic number.
        compositions: for those targets, rows that span the compositions which the fit has settled.
    """

    normalizers: dict[str, tuple[float, float]]
    references: dict[str, np.ndarray] = field(default_factory=dict)
    compositions: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_checkpoint(cls, checkpoint: Mapping[str, Any]) -> "LabelScaling":
        scaling = cls({})
        for name, state in checkpoint["normalizers"].items():
            scale = state["rmsd"] if "rmsd" in state else state["std"]  # as early fairchem has it
            scaling.normalizers[name] = float(state["mean"]), float(scale)
        for name, state in (checkpoint.get("elementrefs") or {}).items():
            scaling.references[name] = np.asarray(state["element_references"]).astype(float)
        for name, span in (checkpoint.get("segnn_ocp", {}).get("compositions") or {}).items():
            scaling.compositions[name] = np.asarray(span).astype(float)
        return scaling

    def as_in_a_checkpoint(self) -> dict[str, Any]:
        normalizers = {
            name: {"mean": shift, "rmsd": scale}
            for name, (shift, scale) in self.normalizers.items()
        }
        references = {
            name: {"element_references": values} for name, values in self.references.items()
        }
        return {"normalizers": normalizers, "elementrefs": references}

    def tie_to(self, model: nn.Module, outputs: Outputs) -> None:
        """Gives gradients the energy's scale, and tells the model what its outputs stand for.

        A repulsive core needs to know that, since it is in eV, and so do charges. A difference
        gets the shift and the references that follow from its two targets.
        """
        if getattr(model, "forces", None) == "gradient":
            _, energy_scale = self.normalizers["energy"]
            for name in outputs.keys() & {"forces", "stress"}:
                self.normalizers[name] = 0.0, energy_scale
        parts = [part for part in model.modules() if isinstance(part, AtomsSEGNN)]
        for part in parts:
            for name, target in part.targets.items():
                if target.difference and self.normalizers.keys() >= {name, *target.difference}:
                    self._subtract(name, *target.difference)
            for name in part.output_units.keys() & self.normalizers.keys():
                _, scale = self.normalizers[name]
                part.output_units[name] = float(np.float32(scale))  # as a checkpoint rounds it

    def _subtract(self, name: str, first: str, second: str) -> None:
        shift = self.normalizers[first][0] - self.normalizers[second][0]
        self.normalizers[name] = shift, self.normalizers[name][1]
        self.references.pop(name, None)
        if self.references.keys() & {first, second}:
            none = np.zeros(1)
            difference = self.references.get(first, none) - self.references.get(second, none)
            self.references[name] = difference

    def in_label_units(self, name: str, outputs: Tensor, batch: Any) -> Tensor:
        """`[systems]` in float64, of a scalar target."""
        shift, scale = self.normalizers[name]
        values = outputs.double().view(-1) * scale + shift
        if name not in self.references:
            return values
        references = torch.from_numpy(self.references[name]).to(values.device)
        return values.index_add(0, batch.batch, references[batch.atomic_numbers.long()])
