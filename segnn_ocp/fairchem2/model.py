"""Our model in the parts that fairchem's `HydraModel` expects. Its outputs are in eV and Å."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from ase import Atoms
from torch import Tensor, nn

from ..errors import UserError
from ..models.atoms import AtomsSEGNN
from ..models.scaling import Scale, Scaling
from ..models.trained import Model
from ..structures.batch import collate, separate
from ..structures.structure import Structure


class Backbone(Model):
    """It computes all outputs, and the heads only hand them on.

    Args:
        settings: the `model` section of one of our configs.
        scaling: `mean`, `scale`, `force_scale` and `references`, which lie between the network and
            eV.
        training_data: what the checkpoint remembers of them, such as `elements`.
    """

    def __init__(self, settings: Any, scaling: Any, training_data: Any = None) -> None:
        # The scales stand in the config, and not among the weights.
        scales = {
            "energy": Scale(
                scaling["mean"], scaling["scale"], list(scaling["references"]), persistent=False
            ),
            "forces": Scale(scale=scaling["force_scale"], persistent=False),
            "stress": Scale(scale=scaling["force_scale"], persistent=False),
        }
        super().__init__(AtomsSEGNN(**settings), Scaling(scales), training_data or {})
        # a task reads it, with labels or without
        self.learned_positions = self.model.position_head is not None
        # The model takes its own gradients, so fairchem need not prepare any.
        self.regress_config = SimpleNamespace(
            direct_forces=self.model.forces == "direct", forces=False, stress=False
        )

    def forward(self, data: Any) -> dict[str, Tensor]:  # type: ignore[override]
        rule = self.model.input_rule
        structures = separate(data)
        if "has_roles" in data:  # from our data set, which may have added noise since
            structures = [replace(structure, perturbed=True) for structure in structures]
        else:
            structures = list(map(rule.with_roles, structures))
        dtype = "float64" if data.pos.dtype == torch.float64 else "float32"
        batch = collate(structures, rule, dtype).to(data.pos.device)
        return self.in_physical_units(self.model(batch), batch)

    @classmethod
    def build_inference_settings(cls, settings: Any) -> dict:
        return {}

    def validate_tasks(self, dataset_to_tasks: dict[str, list]) -> None:
        if untrained := [
            task.property
            for tasks in dataset_to_tasks.values()
            for task in tasks
            if task.inference_only
        ]:
            raise UserError(
                f"this model was not trained for {untrained[0]}. The gradient of an IS2RE energy "
                "is no force; train a force model with configs/fairchem2/s2ef.yaml."
            )

    def prepare_for_inference(self, data: Any, settings: Any) -> "Backbone":
        settings.compile = False  # the graph is built outside torch
        return self

    def on_predict_check(self, data: Any) -> None:
        self.element_watch.check(data.atomic_numbers.unique().tolist(), "Atoms")

    def validate_atoms_data(self, atoms: Atoms, task_name: str) -> None:
        Structure.from_atoms(atoms, source="Atoms").check()


class Head(nn.Module):
    """Its name must be that of its task, and `output` the task's `property`."""

    use_amp = False

    def __init__(self, backbone: Backbone, output: str) -> None:
        super().__init__()
        self.output = output

    def forward(self, data: Any, emb: dict[str, Tensor]) -> dict[str, Tensor]:
        if self.output == "displacement" and self.output not in emb:  # a model of sites has none
            return {self.output: data.pos.new_zeros(data.pos.shape)}
        return {self.output: emb[self.output]}
