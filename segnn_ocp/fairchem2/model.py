"""Our model in the parts that fairchem's `HydraModel` expects. Its outputs are in eV and Å."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from ase import Atoms
from fairchem.core.calculate.ase_calculator import FAIRChemCalculator
from torch import Tensor, nn

from ..atoms.batch import collate, separate
from ..atoms.model import AtomsSEGNN
from ..atoms.predictor import ElementWatch
from ..atoms.structure import Structure
from ..errors import UserError


class Backbone(nn.Module):
    """It computes all outputs, and the heads only hand them on.

    Args:
        settings: the `model` section of one of our configs.
        scaling: `mean`, `scale`, `force_scale` and `references`, which lie between the network and eV.
        training_data: what the checkpoint remembers of them, such as `elements`.
    """

    def __init__(self, settings: Any, scaling: Any, training_data: Any = None) -> None:
        super().__init__()
        self.model = AtomsSEGNN(**settings)
        self.scales = {"energy": scaling["scale"], **dict.fromkeys(("forces", "stress"), scaling["force_scale"])}
        # No buffer, since fairchem would round that to float32.
        self.mean, self.references = scaling["mean"], np.array(list(scaling["references"]))
        self.elements = ElementWatch((training_data or {}).get("elements", ()))
        # The model takes its own gradients, so fairchem need not prepare any.
        self.regress_config = SimpleNamespace(direct_forces=self.model.forces == "direct", forces=False, stress=False)

    def forward(self, data: Any) -> dict[str, Tensor]:
        rule, structures = self.model.input_rule, separate(data)
        if "has_roles" in data:  # from our data set, which may have added noise since
            structures = [replace(structure, perturbed=True) for structure in structures]
        else:
            structures = list(map(rule.with_roles, structures))
        batch = collate(structures, rule, "float64" if data.pos.dtype == torch.float64 else "float32")
        out = self.model({name: tensor.to(data.pos.device) for name, tensor in batch.items()})
        out |= {name: out[name] * scale for name, scale in self.scales.items() if name in out}
        offsets = torch.tensor([self.mean + self.references[s.numbers].sum() for s in structures], dtype=torch.float64)
        return {**out, "energy": out["energy"].double() + offsets.to(data.pos.device)}

    @classmethod
    def build_inference_settings(cls, settings: Any) -> dict:
        return {}

    def validate_tasks(self, dataset_to_tasks: dict[str, list]) -> None:
        if untrained := [task.property for tasks in dataset_to_tasks.values() for task in tasks if task.inference_only]:
            raise UserError(
                f"this model was not trained for {untrained[0]}. The gradient of an IS2RE energy is no force; "
                "train a force model with configs/fairchem2/s2ef.yaml."
            )

    def prepare_for_inference(self, data: Any, settings: Any) -> "Backbone":
        settings.compile = False  # the graph is built outside torch
        return self

    def on_predict_check(self, data: Any) -> None:
        self.elements.check(data.atomic_numbers.unique().tolist(), "Atoms")

    def validate_atoms_data(self, atoms: Atoms, task_name: str) -> None:
        Structure.from_atoms(atoms, source="Atoms").check()


class Head(nn.Module):
    """Its name must be that of its task, and `output` the task's `property`."""

    use_amp = False

    def __init__(self, backbone: Backbone, output: str) -> None:
        super().__init__()
        self.output = output

    def forward(self, data: Any, emb: dict[str, Tensor]) -> dict[str, Tensor]:
        return {self.output: emb[self.output]}


def _check_state(self: Any, atoms: Atoms, tol: float = 1e-15, stock: Any = FAIRChemCalculator.check_state) -> list:
    """fairchem's calculator ignores tags and constraints, which can settle the roles."""
    changes = stock(self, atoms, tol)
    if not changes and Structure.from_atoms(atoms).roles_may_differ(Structure.from_atoms(self.atoms)):
        return ["tags"]
    return changes


FAIRChemCalculator.check_state = _check_state
