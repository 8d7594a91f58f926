"""What a model predicts, described by its kind, and pooling its atoms' shares."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..nn.readout import Pooling
from .charges import UNITS, unit_size

# The names of a batch's tensors and of the outputs that are no targets.
_TAKEN = """atomic_numbers batch cell close counted displacement energies features fixed
flags forces formula id index moving natoms near nodes padding pbc pos positions receivers refines
relaxed_positions sample_numbers senders shifts sid source stress table tags uncertainty"""


TargetPooling = Literal["sum", "mean", "weighted_mean", "dipole", "extent"]


@dataclass(frozen=True)
class Target:
    """A property with a value for each `system` or `atom`.

    That of a system is the `pooling` of its atoms' shares, or the `difference` of two others.
    """

    level: Literal["system", "atom"] = "system"
    type: Literal["scalar", "vector", "tensor"] = "scalar"
    pooling: TargetPooling | None = None
    unit: str = ""
    key: str | None = None  # of its labels in the files, if that is not its name
    difference: Sequence[str] | None = None  # the first of these less the second

    @property
    def needs_charges(self) -> bool:
        return self.pooling in UNITS

    @property
    def is_one_number(self) -> bool:
        return self.level == "system" and self.type == "scalar"

    @property
    def components(self) -> int:
        return {"scalar": 1, "vector": 3, "tensor": 9}[self.type]

    @property
    def irreps(self) -> str:
        return {"scalar": "0e", "vector": "1o"}[self.type]

    def shape(self, atoms: int) -> tuple[int, ...]:
        """Of one structure's value."""
        rows = (atoms,) if self.level == "atom" else ()
        return rows if self.type == "scalar" else (*rows, self.components)


FORCES = Target("atom", "vector", unit="eV/Å")
STRESS = Target("system", "tensor", unit="eV/Å³")


def checked_targets(settings: Mapping[str, Mapping[str, Any]] | None) -> dict[str, Target]:
    targets = {}
    for name, given in (settings or {}).items():
        check_name(name)
        target = Target(**given)
        if target.level not in ("system", "atom") or target.type not in ("scalar", "vector"):
            raise ValueError(f"{name} must be a scalar or a vector, for each system or atom")
        try:
            check_kind(target)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
        targets[name] = target
    for name, target in targets.items():
        if target.difference is not None:
            _check_difference(name, target.difference, targets)
    return targets


def check_kind(target: Target) -> None:
    if target.difference is not None:
        if target.pooling or not target.is_one_number:
            raise ValueError("a difference is one number for each system, and takes no pooling")
    elif target.level == "atom":
        if target.pooling:
            raise ValueError("a value for each atom takes no pooling")
    elif target.pooling not in get_args(TargetPooling):
        raise ValueError(
            "give pooling: sum if it doubles with the cell, as an energy does, or else "
            "pooling: mean"
        )
    if target.pooling in ("weighted_mean", "extent") and target.type != "scalar":
        raise ValueError(f"pooling: {target.pooling} gives a scalar")
    if target.pooling in UNITS:
        unit_size(str(target.pooling), target.unit)


def _check_difference(name: str, parts: Sequence[str], targets: Mapping[str, Target]) -> None:
    suited = [key for key, part in targets.items() if part.is_one_number and not part.difference]
    if len(parts) != 2 or len(set(parts).intersection(suited)) != 2:
        raise ValueError(
            f"{name} must be the difference of two of the scalar targets ({', '.join(suited)})"
        )
    if any(targets[part].unit != targets[name].unit for part in parts):
        raise ValueError(f"{name} needs the same unit as {' and '.join(parts)}")


def check_name(name: str) -> None:
    if name in ("forces", "stress"):
        raise ValueError(
            f"{name} is learned as a gradient of the energy: start from configs/s2ef/small.yml"
        )
    # fairchem leaves a target's name out of a metric's name that already contains it.
    is_in_a_metric = name in "mae" or name in "rmse"
    is_taken = (
        name in _TAKEN.split() or name == "misc" or name.endswith(("_known", "_spread", "_weight"))
    )
    if is_taken or is_in_a_metric or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise ValueError(
            f"a target cannot be called {name!r}; choose another name, and give this one as its key"
        )


def pool(
    values: Tensor, systems: Tensor, count: int, pooling: Pooling, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each system's value `[count, components]`, and each atom's share `[atoms, components]`."""
    if pooling == "mean":
        weights = torch.ones_like(values[:, 0]) if weights is None else weights
        totals = weights.new_zeros(count).index_add(0, systems, weights)
        weights = weights / totals.index_select(0, systems)
    shares = values if weights is None else values * weights[:, None]
    return values.new_zeros(count, values.shape[1]).index_add(0, systems, shares), shares
