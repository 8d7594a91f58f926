"""A trained model as one torch module that answers in physical units, and several of them as an
ensemble.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ..errors import DataWarning, UserError
from ..nn import SEGNN
from ..structures.batch import InputRule, collate
from ..structures.core import pair_name
from ..structures.neighbors import Search, find_neighbors
from ..structures.noisy_nodes import moving_atoms
from ..structures.roles import Selection, checked_selection
from ..structures.structure import Structure, as_structure
from .atoms import AtomsSEGNN
from .elements import CompositionWatch, ElementWatch, SizeWatch
from .pieces import pieces_of
from .scaling import Scaling
from .targets import Target

Batch = dict[str, Tensor]
_OF_THE_GRAPH = ("tags", "nodes", "senders", "receivers", "shifts", "near", "close", "table")


class TrainedModule(nn.Module):
    """What a `Model` and an `Ensemble` share."""

    members: Any  # a sequence of `Model`

    @property
    def targets(self) -> dict[str, Target]:
        """What it predicts, by name."""
        first, *others = (member.model.predicts for member in self.members)
        return {
            name: target for name, target in first.items() if all(name in other for other in others)
        }

    @property
    def rules(self) -> list[InputRule]:
        """The distinct ways in which the members build their graphs."""
        return list(dict.fromkeys(member.model.input_rule for member in self.members))

    def batch(
        self, structures: Atoms | Iterable[Atoms], adsorbate: Any = None, trust_tags: bool = False
    ) -> Batch:
        """The model's input, on its device and in its dtype.

        Args:
            structures: one `Atoms` or several, in Å.
            adsorbate, trust_tags: as in `predict`.

        Returns:
            Tensors by name. `pos` is `[atoms, 3]` in Å, for all structures one after the other,
            `batch` `[atoms]` gives each atom's structure, and `natoms` is `[structures]`. The
            others hold the cells and the graph.
        """
        given = [structures] if isinstance(structures, Atoms | Structure) else structures
        if not isinstance(given, Iterable) or isinstance(given, str):
            raise UserError(
                f"a batch is made of Atoms, not {type(given).__name__}; `predict` reads files."
            )
        listed = [as_structure(atoms, index) for index, atoms in enumerate(given)]
        if not listed:
            raise UserError("a batch needs at least one structure.")
        return self.prepare(listed, checked_selection(adsorbate, trust_tags), trust_tags)[1]

    def prepare(
        self,
        given: Sequence[Structure],
        adsorbate: Selection | None,
        trust_tags: bool,
        search: Search = find_neighbors,
        share_supports: bool = False,
    ) -> tuple[list[Structure], Batch]:
        """The structures with the roles that are used, and their batch."""
        weight = next(self.parameters())
        rules = self.rules
        dtype = np.float64 if weight.dtype == torch.float64 else np.float32
        with_roles = [[rule.with_roles(s, adsorbate, trust_tags) for s in given] for rule in rules]
        batch = collate(with_roles[0], rules[0], dtype, search, share_supports)
        for number in range(1, len(rules)):
            other = collate(with_roles[number], rules[number], dtype, search, share_supports)
            batch.update(
                {f"{name}@{number}": other[name] for name in _OF_THE_GRAPH if name in other}
            )
        structures = with_roles[max(range(len(rules)), key=lambda number: rules[number].needs_tags)]
        if self.predicts_positions:
            batch["moving"] = torch.from_numpy(
                np.concatenate([moving_atoms(s) for s in structures])
            )
        if len(batch.get("close", ())):
            _warn_of_contact(structures, batch)
        for member in self.members:
            for structure in structures:
                member.element_watch.check(
                    structure.numbers.tolist(), f"{structure.source}, record {structure.index}"
                )
                member.composition_watch.check(structure)
                if member.size_watch and structure.pbc.any():
                    member.size_watch.check(
                        structure, len(member.model.input_rule.nodes(structure))
                    )
        return structures, {name: tensor.to(weight.device) for name, tensor in batch.items()}

    @property
    def predicts_positions(self) -> bool:
        """Whether its outputs hold the `displacement` to the relaxed positions."""
        return all(member.learned_positions for member in self.members)


class Model(TrainedModule):
    """A network with its scale, shift and element references. `load_model` makes one, and describes
    its outputs.

    Attributes:
        model: the network for atoms, whose outputs are normalised. `network` is the `SEGNN` inside
            it.
        scaling: for each target, its `scale`, `shift` and `references`, which stay in float64.
        elements: the atomic numbers that training saw.
    """

    def __init__(
        self, model: AtomsSEGNN, scaling: Scaling, training_data: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.model = model
        self.scaling = scaling
        self.training_data = training_data
        for name in model.output_units.keys() & model.predicts.keys():
            model.output_units[name] = float(scaling[name].scale)
        self.elements = list(training_data.get("elements", ()))
        self.element_watch = ElementWatch(self.elements)
        self.composition_watch = CompositionWatch(training_data.get("compositions") or {})
        averages = (
            model.target == "energy" and model.pooling == "mean" and not model.is_around_adsorbate
        )
        self.size_watch = (
            SizeWatch(training_data.get("domain", {}).get("sizes")) if averages else None
        )
        self.learned_positions = bool(training_data.get("learned_positions"))

    @property
    def members(self) -> list["Model"]:
        return [self]

    @property
    def network(self) -> SEGNN:
        return self.model.network

    def forward(self, batch: Batch, return_features: bool = False) -> dict[str, Tensor]:
        options = {"return_features": True} if return_features else {}
        if self.model.forces == "gradient":
            options["differentiable"] = torch.is_grad_enabled()
        if torch.is_grad_enabled() or self.training:
            return self.in_physical_units(self.model(batch, **options), batch)
        total: dict[str, Tensor] = {}
        for piece in pieces_of(self.model, batch):
            total = {
                name: total[name] + value if total else value
                for name, value in self.model(piece, **options).items()
            }
        return self.in_physical_units(total, batch)

    def in_physical_units(self, normalised: dict[str, Tensor], batch: Batch) -> dict[str, Tensor]:
        out = dict(normalised)
        numbers = batch["atomic_numbers"]
        systems = batch["batch"]
        shares = out.pop("energies", None)
        for name, target in self.model.predicts.items():
            scale = self.scaling[name]
            if name == "energy" and self.model.forces and shares is not None:
                # A sum in float32 would be noisy on large systems.
                out[name], out["energies"] = scale.of_shares(
                    shares, numbers, systems, out[name].shape[0]
                )
            elif target.level == "system" and target.type == "scalar":
                out[name] = scale.of_systems(out[name], numbers, systems)
            else:
                out[name] = out[name] * scale.scale.to(out[name].dtype) + scale.shift.to(
                    out[name].dtype
                )
        if not self.learned_positions:
            out.pop("displacement", None)
        elif "moving" in batch:  # the head has had no label for the others
            out["displacement"] = out["displacement"] * batch["moving"][:, None]
        return out


class Ensemble(TrainedModule):
    """The mean of its `members`, and for each target their sample standard deviation as
    `<name>_spread`.
    """

    def __init__(self, members: Sequence[Model]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        described = [_described(member) for member in members]
        if any(other != described[0] for other in described):
            names = sorted({" and ".join(targets) for targets in described})
            raise UserError(
                f"give checkpoints that predict one and the same target, of one kind, not {names}."
            )

    def forward(self, batch: Batch, return_features: bool = False) -> dict[str, Tensor]:
        rules = self.rules
        outputs = []
        for member in self.members:
            number = rules.index(member.model.input_rule)
            own = batch
            if number:
                own = {name: tensor for name, tensor in batch.items() if name not in _OF_THE_GRAPH}
                own |= {
                    name: batch[f"{name}@{number}"]
                    for name in _OF_THE_GRAPH
                    if f"{name}@{number}" in batch
                }
            outputs.append(member(own, return_features))
        shared = [
            name
            for name in outputs[0]
            if name != "features" and all(name in out for out in outputs)
        ]
        stacked = {name: torch.stack([out[name] for out in outputs]) for name in shared}
        results = {name: values.mean(0) for name, values in stacked.items()}
        for name, target in self.targets.items():
            variance = stacked[name].detach().var(0)
            results[f"{name}_spread"] = (
                variance if target.type == "scalar" else variance.sum(1)
            ).sqrt()
        if return_features:
            results["features"] = torch.cat([out["features"] for out in outputs], dim=1)
        return results


def _described(member: Model) -> dict[str, tuple[str, ...]]:
    """Direct and gradient forces may be mixed; the ensemble then has no stress."""
    predicts = member.model.predicts
    return {
        name: (target.level, target.type, target.unit)
        for name, target in predicts.items()
        if name != "stress"
    }


def _warn_of_contact(structures: Sequence[Structure], batch: Batch) -> None:
    """The text has no distance or index, so that Python shows it once and not at every step of a
    simulation.
    """
    edge = batch["close"][0]
    atoms = [int(batch["nodes"][batch[end][edge]]) for end in ("receivers", "senders")]
    structure = structures[int(batch["batch"][atoms[0]])]
    numbers = batch["atomic_numbers"][atoms].tolist()
    problem = (
        f"a {pair_name(*numbers)} pair is closer than any in training, where the model only repels."
    )
    warnings.warn(str(structure.error(problem)), DataWarning, stacklevel=2)
