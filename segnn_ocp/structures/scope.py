"""Which atoms count for a model: those that its graph holds, and their weights in the energy."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .neighbors import Neighbors, Search
from .one_way import one_way_edges
from .reach import around_adsorbate, presence
from .roles import RoleRule
from .structure import ADSORBATE, SUBSURFACE, SURFACE, Structure


class Weights(NamedTuple):
    """None stands for all ones."""

    edges: Tensor | None = None
    nodes: Tensor | None = None


@dataclass(frozen=True)
class Scope:
    """By default every atom counts, and all count alike.

    Attributes:
        skip_subsurface: the graph leaves out the atoms below the surface.
        adsorbate_weight: an atom of the adsorbate counts this many times as much as another.
        adsorbate_reach: the graph holds only the atoms within this many Å of the adsorbate.
        one_way: no edge leads from the adsorbate to its support, and only the adsorbate counts.
        roles: the rule that says which atoms are adsorbate, surface and subsurface.
    """

    skip_subsurface: bool = False
    adsorbate_weight: float = 1.0
    adsorbate_reach: float | None = None
    one_way: bool = False
    roles: RoleRule = "legacy"

    def __post_init__(self) -> None:
        if not self.adsorbate_weight > 0:
            raise ValueError("adsorbate_weight must be positive")
        if self.adsorbate_reach is not None and not 0 < self.adsorbate_reach < math.inf:
            raise ValueError("adsorbate_reach must be positive")
        if self.one_way and (
            self.adsorbate_reach or self.skip_subsurface or self.adsorbate_weight != 1
        ):
            raise ValueError(
                "one_way and sites go with no adsorbate_reach, skip_subsurface or adsorbate_weight"
            )

    @property
    def is_around_adsorbate(self) -> bool:
        """Whether atoms far from the adsorbate have no say in the energy."""
        return self.adsorbate_reach is not None or self.one_way

    @property
    def leaves_atoms_out(self) -> bool:
        return self.skip_subsurface or self.is_around_adsorbate

    @property
    def needs_roles(self) -> bool:
        return self.leaves_atoms_out or self.adsorbate_weight != 1

    @property
    def _keeps_adsorbates_neighbors(self) -> bool:
        """Whether a subsurface atom within the cutoff of the adsorbate counts as surface."""
        return self.skip_subsurface and self.roles != "legacy"

    def nodes(self, structure: Structure) -> np.ndarray:
        """The atoms that the graph holds, unless a reach leaves out more."""
        if self.skip_subsurface:
            return np.flatnonzero(structure.tags)
        return np.arange(len(structure.numbers))

    def with_final_roles(self, structure: Structure, edges: Neighbors) -> Structure:
        if not self._keeps_adsorbates_neighbors:
            return structure
        tags = structure.tags.copy()
        neighbors = edges.senders[tags[edges.receivers] == ADSORBATE]
        tags[neighbors] = np.maximum(tags[neighbors], SURFACE)
        return replace(structure, tags=tags)

    def graph(
        self, structure: Structure, cutoff: float | None, search: Search
    ) -> tuple[Structure, np.ndarray, Neighbors]:
        """The structure with its final roles, the atoms that count, and the edges among them."""
        if self.adsorbate_reach and cutoff:
            nodes, edges = around_adsorbate(structure, cutoff, self.adsorbate_reach, search)
            if not self.skip_subsurface:
                return structure, nodes, edges
            kept = np.flatnonzero(structure.tags[nodes])
            return structure, nodes[kept], edges.among(kept)
        edges = search(structure, cutoff)
        if self.one_way:
            edges = one_way_edges(structure, edges)
        structure = self.with_final_roles(structure, edges)
        nodes = self.nodes(structure)
        return structure, nodes, edges.among(nodes)

    def masks(
        self, tags: Tensor, senders: Tensor, receivers: Tensor, in_cutoff: Tensor
    ) -> tuple[Tensor, Weights]:
        """The choice that `graph` makes, as the final tags and as masks of all edges and atoms.

        An exported model needs it in this form, since no shape in it may depend on the data.
        """
        if self.one_way:
            is_adsorbate = tags == ADSORBATE
            return tags, Weights(in_cutoff & (is_adsorbate[receivers] | ~is_adsorbate[senders]))
        if not self.skip_subsurface:
            return tags, Weights(in_cutoff)
        if self._keeps_adsorbates_neighbors and self.adsorbate_reach is None:
            to_adsorbate = in_cutoff & (tags[receivers] == ADSORBATE)
            links = torch.zeros_like(tags).index_add(0, senders, to_adsorbate.long())
            tags = torch.maximum(tags, links.clamp(max=1) * SURFACE)
        is_kept = tags > SUBSURFACE
        return tags, Weights(in_cutoff & is_kept[senders] & is_kept[receivers], is_kept)

    def weights(self, tags: Tensor, senders: Tensor, receivers: Tensor, vectors: Tensor) -> Weights:
        """Of each edge's message, and of each node in the pooling. `vectors` are in Å."""
        if self.one_way:
            return Weights(nodes=(tags == ADSORBATE).to(vectors.dtype))
        node_weights = None
        if self.adsorbate_weight != 1:
            node_weights = 1 + (self.adsorbate_weight - 1) * (tags == ADSORBATE).to(vectors.dtype)
        if self.adsorbate_reach is None:
            return Weights(nodes=node_weights)
        fading = presence(vectors, senders, receivers, tags == ADSORBATE, self.adsorbate_reach)
        return Weights(fading.edges, product(node_weights, fading.nodes / self.adsorbate_weight))

    def tags_as_input(self, tags: Tensor) -> Tensor:
        """An atom's layer depends on atoms beyond the reach, so a local model must not see it."""
        return tags.clamp(min=SURFACE) if self.is_around_adsorbate else tags


def product(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Of two weights, where None stands for all ones."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second
