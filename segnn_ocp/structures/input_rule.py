"""What a model asks of its input."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.data import chemical_symbols

from ..errors import some
from .core import Closest
from .neighbors import Neighbors, Search
from .roles import RoleRule, Selection, with_roles, without_foreign_tags
from .scope import Scope
from .seats.graph import SEARCH_RADIUS
from .structure import Structure


@dataclass(frozen=True)
class InputRule:
    """Training and prediction build their graphs by the same rule.

    Two models with equal rules can share a graph. `Scope` describes the fields that it also has.
    """

    cutoff: float | None
    needs_tags: bool = False
    elements: tuple[int, ...] | None = None
    skip_subsurface: bool = False
    roles: RoleRule = "legacy"
    message_cutoff: float | None = None  # if it is shorter than the cutoff
    tabulates: bool = False  # whether the batch needs an `edge_table`
    closest: Closest | None = None  # for a model with a repulsive core
    adsorbate_reach: float | None = None
    one_way: bool = False
    seat_layers: int | None = None  # for a model of sites, how many layers pass messages
    molecules_only: bool = False  # for a dipole or an extent, which no periodic structure has

    @property
    def has_seats(self) -> bool:
        return self.seat_layers is not None

    @property
    def search_radius(self) -> float | None:
        return SEARCH_RADIUS if self.has_seats else self.cutoff

    @cached_property
    def scope(self) -> Scope:
        return Scope(
            skip_subsurface=self.skip_subsurface,
            adsorbate_reach=self.adsorbate_reach,
            one_way=self.one_way,
            roles=self.roles,
        )

    def with_roles(
        self, structure: Structure, selection: Selection | None = None, trust_tags: bool = False
    ) -> Structure:
        """The structure as `collate` should get it. Training adds its noise after this."""
        if trust_tags or selection or self.needs_tags:
            return with_roles(structure, "tags" if trust_tags else self.roles, selection)
        return without_foreign_tags(structure)

    def reaching_adsorbate(self, structure: Structure, graph: Neighbors) -> Structure:
        return self.scope.with_final_roles(structure, graph)

    def nodes(self, structure: Structure) -> np.ndarray:
        return self.scope.nodes(structure)

    def graph(
        self, structure: Structure, search: Search
    ) -> tuple[Structure, np.ndarray, Neighbors]:
        return self.scope.graph(structure, self.search_radius, search)

    def check(self, structure: Structure) -> None:
        structure.check()
        if self.needs_tags:
            structure.check_tags()
        if self.molecules_only and structure.pbc.any():
            raise structure.error(
                "it is periodic, but this model's dipole or extent is that of one molecule. If it "
                "is a whole molecule in a box, turn pbc off."
            )
        if not self.elements:
            return
        others = set(structure.numbers.tolist()).difference(self.elements)
        if others:
            unknown = some(chemical_symbols[z] for z in others)
            known = ", ".join(chemical_symbols[z] for z in self.elements)
            raise structure.error(f"it holds {unknown}; the model takes only {known}.")
