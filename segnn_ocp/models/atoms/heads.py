"""What a model predicts from the last layer's features."""

from dataclasses import dataclass
from typing import Any, Literal

from ...nn import ScalarReadout
from ...nn.readout import Pooling
from ..parts import users_part
from ..targets import Target

DISPLACEMENT_SCALE = 0.877  # Å, the unit of the relaxed-position head (Liao and Smidt 2023)

Forces = Literal["gradient", "direct"]


@dataclass(frozen=True, kw_only=True)
class Heads:
    """The main `target` comes from the network's read-out. Every other output has a head."""

    target: str | None
    readout: str
    readout_options: dict[str, Any] | None
    pooling: Pooling
    forces: Forces | None
    repulsion: bool
    relaxed_position_head: bool
    refinements: int
    further_targets: dict[str, Target]
    shared_head: bool
    sites: bool
    committee: int

    def __post_init__(self) -> None:
        if not self.target and not self.further_targets:
            raise ValueError("it has nothing to predict: add a `targets` section to the config")
        if self.target in self.further_targets:
            raise ValueError(
                f"{self.target} is its own target already; leave it out of targets, or set "
                "model.target to null"
            )
        if self.readout_maker() and not self.target:
            raise ValueError("a readout of your own gives model.target, which is null")
        if self.forces and (self.relaxed_position_head or self.target != "energy"):
            raise ValueError(
                "a force model predicts the energy of all atoms as they stand: it takes no "
                "relaxed_position_head or other target"
            )
        if self.refinements < 0:
            raise ValueError("refinements must not be negative")
        if self.shared_head and not self.further_targets:
            raise ValueError("shared_head needs a `targets` section")
        if self.repulsion and not self.forces:
            raise ValueError("repulsion needs a force model")
        if self.committee < 1 or (self.committee > 1 and not self.sites):
            raise ValueError("committee must be 1, or with sites: true any count of networks")

    def readout_maker(self) -> Any:
        """None stands for the network's usual read-out."""
        registered = users_part("readout", self.readout, self.readout_options)
        return ScalarReadout if self.readout == "scalars" else registered

    @property
    def readout_pools(self) -> bool:
        """Whether the read-out gives a value for each system, and not one for each atom."""
        registered = users_part("readout", self.readout, self.readout_options)
        if registered is None:
            return self.readout == "pooled"
        return getattr(registered.func, "pools", False)

    @property
    def needs_charges(self) -> bool:
        return any(target.needs_charges for target in self.further_targets.values())

    @property
    def sums_atoms(self) -> bool:
        """Whether the main target is the sum of a value for each atom."""
        return bool(self.target) and self.pooling == "sum" and not self.readout_pools
