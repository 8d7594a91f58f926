"""What a model predicts, described by its kind, and pooling its atoms' shares."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..nn.readout import Pooling

# The names of a batch's tensors and of the outputs that are no targets.
_TAKEN = """atomic_numbers batch cell close counted displacement energies features fixed
flags forces formula id index moving natoms near nodes padding pbc pos positions receivers
relaxed_positions sample_numbers senders shifts sid source stress table tags uncertainty"""


@dataclass(frozen=True)
class Target:
    """A property with a value for each `system` or `atom`.

    That of a system is the `pooling` of its atoms' shares.
    """

    level: Literal["system", "atom"] = "system"
    type: Literal["scalar", "vector", "tensor"] = "scalar"
    pooling: Pooling | None = None
    unit: str = ""
    key: str | None = None  # of its labels in the files, if that is not its name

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
        poolings = ("sum", "mean") if target.level == "system" else (None,)
        if target.pooling not in poolings:
            raise ValueError(
                f"{name} takes pooling: sum or mean if its level is system, and otherwise none"
            )
        targets[name] = target
    return targets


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
