"""Structures and their graphs as the tensors of one batch, under fairchem's names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from ..errors import some
from .neighbors import Neighbors, find_neighbors
from .roles import RoleRule, Selection, with_roles, without_foreign_tags
from .structure import ADSORBATE, SURFACE, Structure


@dataclass(frozen=True)
class InputRule:
    """What a model asks of its input. Loader workers and inference apply the same one."""

    cutoff: float | None
    needs_tags: bool = False
    elements: tuple[int, ...] | None = None
    skip_subsurface: bool = False
    roles: RoleRule = "legacy"

    def with_roles(
        self, structure: Structure, selection: Selection | None = None, trust_tags: bool = False
    ) -> Structure:
        """The structure as `collate` should get it. Training adds its noise after this."""
        if trust_tags or selection or self.needs_tags:
            return with_roles(structure, "tags" if trust_tags else self.roles, selection)
        return without_foreign_tags(structure)

    def reaching_adsorbate(self, structure: Structure, graph: Neighbors) -> Structure:
        """Atoms within the cutoff of the adsorbate count as surface, so that none of them is left out."""
        if not self.skip_subsurface or self.roles == "legacy":
            return structure
        tags, near = structure.tags.copy(), graph.senders[structure.tags[graph.receivers] == ADSORBATE]
        tags[near] = np.maximum(tags[near], SURFACE)
        return replace(structure, tags=tags)

    def nodes(self, structure: Structure) -> np.ndarray:
        """The atoms that the graph holds."""
        return np.flatnonzero(structure.tags) if self.skip_subsurface else np.arange(len(structure.numbers))

    def check(self, structure: Structure) -> None:
        structure.check()
        if self.needs_tags:
            structure.check_tags()
        if self.elements and (others := set(structure.numbers.tolist()).difference(self.elements)):
            known = ", ".join(chemical_symbols[z] for z in self.elements)
            raise structure.error(
                f"it holds {some(chemical_symbols[z] for z in others)}; the model takes only {known}."
            )


def collate(structures: Sequence[Structure], rule: InputRule | None, dtype: Any = np.float32) -> dict[str, Tensor]:
    """With no rule, the structures alone. `senders` and `receivers` count within the atoms in `nodes`."""
    for structure in structures:
        rule.check(structure) if rule else structure.check()
    # Round first, so that a pair at the cutoff is treated alike whichever format it was stored in.
    structures = [replace(s, positions=s.positions.astype(dtype), cell=s.cell.astype(dtype)) for s in structures]
    if rule is not None:
        graphs = [find_neighbors(s, rule.cutoff) for s in structures]
        structures = list(map(rule.reaching_adsorbate, structures, graphs))
    sizes = np.array([len(s.numbers) for s in structures])
    arrays = {
        "natoms": sizes,
        "batch": np.repeat(np.arange(len(sizes)), sizes),
        "atomic_numbers": np.concatenate([s.numbers for s in structures]).astype(np.int64),
        "pos": np.concatenate([s.positions for s in structures]),
        "tags": np.concatenate([s.tags for s in structures]).astype(np.int64),
        "fixed": np.concatenate([s.fixed for s in structures]).astype(np.int64),
        "cell": np.stack([s.cell for s in structures]),
        "pbc": np.stack([s.pbc for s in structures]),
    }
    if rule is not None:
        nodes = [rule.nodes(s) for s in structures]
        graphs = list(map(Neighbors.among, graphs, nodes))
        counts = np.array(list(map(len, nodes)))
        starts = np.repeat(np.cumsum(counts) - counts, [len(graph.senders) for graph in graphs])
        arrays["nodes"] = np.concatenate(nodes) + np.repeat(np.cumsum(sizes) - sizes, counts)
        arrays["receivers"] = np.concatenate([graph.receivers for graph in graphs]) + starts
        arrays["senders"] = np.concatenate([graph.senders for graph in graphs]) + starts
        arrays["shifts"] = np.concatenate([graph.shifts for graph in graphs]).astype(dtype)
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def separate(batch: Any) -> list[Structure]:
    """The structures in a batch that fairchem collated. Without `pbc` they are periodic, as in OC20."""
    sizes = batch["natoms"].view(-1).cpu().numpy()

    def per_atom(name: str, dtype: type | None) -> list[np.ndarray]:
        values = batch[name].detach().cpu().numpy() if name in batch else np.zeros(sizes.sum())
        return np.split(values.astype(dtype or values.dtype), np.cumsum(sizes)[:-1])

    cells = batch["cell"].detach().view(-1, 3, 3).cpu().numpy()
    pbc = batch["pbc"].view(-1, 3).bool().cpu().numpy() if "pbc" in batch else np.ones((len(sizes), 3), bool)
    numbers, positions = per_atom("atomic_numbers", int), per_atom("pos", None)
    tags, fixed = per_atom("tags", int), per_atom("fixed", bool)
    return [
        Structure(numbers[i], positions[i], cells[i], pbc[i], tags[i], fixed[i], "batch", i) for i in range(len(sizes))
    ]
