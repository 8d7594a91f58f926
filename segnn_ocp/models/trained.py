"""A trained model, or an ensemble of them, as one torch module that answers in physical units."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ..errors import DataWarning, UserError
from ..nn import SEGNN
from ..structures.batch import Batch, InputRule, collate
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

_SIDE_BY_SIDE = ("features", "coordination")  # an ensemble has columns for each member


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
            A dictionary of tensors, which are also its attributes. `positions`, with the key
            "pos", is `[atoms, 3]` in Å, for all structures one after the other. `systems`, with
            the key "batch", gives each atom's structure. The others hold the cells and the graph.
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
            batch.add_graph(number, other)
        with_tags = [number for number, rule in enumerate(rules) if rule.needs_tags]
        structures = with_roles[with_tags[0] if with_tags else 0]
        if self.predicts_positions:
            batch.moving = torch.from_numpy(np.concatenate([moving_atoms(s) for s in structures]))
        _warn_of_first_contact(structures, batch)
        for member in self.members:
            for structure in structures:
                member.warn_if_unfamiliar(structure)
        return structures, batch.to(weight.device)

    @property
    def predicts_positions(self) -> bool:
        """Whether its outputs hold the `displacement` to the relaxed positions."""
        return all(member.learned_positions for member in self.members)


class Model(TrainedModule):
    """A network with its scale, shift and element references.

    `load_model` makes one, and describes its outputs.

    Attributes:
        model: the network for atoms, with normalised outputs. `network` is the `SEGNN` inside it.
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
        self.size_watch = None
        if model.target == "energy" and model.pooling == "mean" and not model.is_around_adsorbate:
            self.size_watch = SizeWatch(training_data.get("domain", {}).get("sizes"))
        self.learned_positions = bool(training_data.get("learned_positions"))

    @property
    def members(self) -> list["Model"]:
        return [self]

    @property
    def network(self) -> SEGNN:
        return self.model.network

    def warn_if_unfamiliar(self, structure: Structure) -> None:
        """Of its elements, its composition or its size; each only once."""
        where = f"{structure.source}, record {structure.index}"
        self.element_watch.check(structure.numbers.tolist(), where)
        self.composition_watch.check(structure)
        if self.size_watch and structure.pbc.any():
            self.size_watch.check(structure, len(self.model.scope.nodes(structure)))

    def forward(self, batch: Any, return_features: bool = False) -> dict[str, Tensor]:
        options = {"return_features": True} if return_features else {}
        if self.model.forces == "gradient":
            options["differentiable"] = torch.is_grad_enabled()
        if torch.is_grad_enabled() or self.training:
            return self.in_physical_units(self.model(batch, **options), batch)
        totals: dict[str, Tensor] = {}
        for piece in pieces_of(self.model, batch):
            for name, values in self.model(piece, **options).items():
                totals[name] = totals[name] + values if name in totals else values
        return self.in_physical_units(totals, batch)

    def in_physical_units(self, normalised: dict[str, Tensor], batch: Any) -> dict[str, Tensor]:
        batch = Batch.of(batch)
        outputs = dict(normalised)
        shares = outputs.pop("energies", None)
        if "disagreement" in outputs:
            outputs["disagreement"] = outputs["disagreement"] * self.model.output_units["energy"]
        for name, target in self.model.predicts.items():
            scale = self.scaling[name]
            values = outputs[name]
            if name == "energy" and self.model.forces and shares is not None:
                # The network's sum in float32 would be noisy on large systems.
                outputs["energy"], outputs["energies"] = scale.of_shares(
                    shares, batch.numbers, batch.systems, values.shape[0]
                )
            elif target.is_one_number:
                outputs[name] = scale.of_systems(values, batch.numbers, batch.systems)
            else:
                outputs[name] = values * scale.scale.to(values.dtype) + scale.shift.to(values.dtype)
        if not self.learned_positions:
            outputs.pop("displacement", None)
        elif batch.moving is not None:  # the head has had no label for the other atoms
            outputs["displacement"] = outputs["displacement"] * batch.moving[:, None]
        return outputs


class Ensemble(TrainedModule):
    """The mean of its `members`, and their sample standard deviation as `<target>_spread`."""

    def __init__(self, members: Sequence[Model]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        described = [_described(member) for member in members]
        if any(other != described[0] for other in described):
            names = sorted({" and ".join(targets) for targets in described})
            raise UserError(
                f"give checkpoints that predict one and the same target, of one kind, not {names}."
            )

    def forward(self, batch: Any, return_features: bool = False) -> dict[str, Tensor]:
        batch = Batch.of(batch)
        rules = self.rules
        outputs = [
            member(batch.with_graph(rules.index(member.model.input_rule)), return_features)
            for member in self.members
        ]
        shared = [
            name
            for name in outputs[0]
            if name not in (*_SIDE_BY_SIDE, "disagreement") and all(name in out for out in outputs)
        ]
        stacked = {name: torch.stack([out[name] for out in outputs]) for name in shared}
        results = {name: values.mean(0) for name, values in stacked.items()}
        for name, target in self.targets.items():
            variance = stacked[name].detach().var(0)
            if target.type != "scalar":
                variance = variance.sum(1)
            results[f"{name}_spread"] = variance.sqrt()
        for name in _SIDE_BY_SIDE:
            if all(name in out for out in outputs):
                results[name] = torch.cat([out[name] for out in outputs], dim=1)
        if disagreements := [out["disagreement"] for out in outputs if "disagreement" in out]:
            results["disagreement"] = torch.stack(disagreements).amax(0)
        return results


def _described(member: Model) -> dict[str, tuple[str, ...]]:
    """Direct and gradient forces may be mixed; the ensemble then has no stress."""
    predicts = member.model.predicts
    return {
        name: (target.level, target.type, target.unit)
        for name, target in predicts.items()
        if name != "stress"
    }


def _warn_of_first_contact(structures: Sequence[Structure], batch: Batch) -> None:
    if batch.core_edges is None or not len(batch.core_edges):
        return
    edge = batch.core_edges[0]
    atoms = [int(batch.nodes[batch.receivers[edge]]), int(batch.nodes[batch.senders[edge]])]
    structure = structures[int(batch.systems[atoms[0]])]
    warn_of_contact(structure, batch.numbers[atoms].tolist())


def warn_of_contact(structure: Structure, numbers: Sequence[int]) -> None:
    """The text has no distance or index, so that dynamics shows it once and not at every step."""
    problem = (
        f"a {pair_name(*numbers)} pair is closer than any in training, where the model only repels."
    )
    warnings.warn(str(structure.error(problem)), DataWarning, stacklevel=2)
