"""Structures and their graphs as the tensors of one batch, under fairchem's names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from ..errors import some
from .core import Closest, core_radii
from .neighbors import Neighbors, Search, find_neighbors
from .one_way import one_way_edges, runs_on_one_support, shared_graph
from .reach import around_adsorbate, presence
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
    message_cutoff: float | None = None  # if it is shorter than the cutoff
    tabulates: bool = False  # whether the batch needs a `table` of each node's edges
    closest: Closest | None = None  # for a model with a repulsive core
    # the graph holds only the atoms that are this near to the adsorbate
    adsorbate_reach: float | None = None
    one_way: bool = False  # no edge leads from the adsorbate to its support

    def with_roles(
        self, structure: Structure, selection: Selection | None = None, trust_tags: bool = False
    ) -> Structure:
        """The structure as `collate` should get it. Training adds its noise after this."""
        if trust_tags or selection or self.needs_tags:
            return with_roles(structure, "tags" if trust_tags else self.roles, selection)
        return without_foreign_tags(structure)

    def reaching_adsorbate(self, structure: Structure, graph: Neighbors) -> Structure:
        """Atoms within the cutoff of the adsorbate count as surface, so that none of them is left
        out.
        """
        if not self.skip_subsurface or self.roles == "legacy":
            return structure
        tags = structure.tags.copy()
        near = graph.senders[structure.tags[graph.receivers] == ADSORBATE]
        tags[near] = np.maximum(tags[near], SURFACE)
        return replace(structure, tags=tags)

    def nodes(self, structure: Structure) -> np.ndarray:
        """The atoms that the graph holds, unless a reach leaves out more."""
        return (
            np.flatnonzero(structure.tags)
            if self.skip_subsurface
            else np.arange(len(structure.numbers))
        )

    def graph(
        self, structure: Structure, search: Search
    ) -> tuple[Structure, np.ndarray, Neighbors]:
        """The structure with its final roles, the atoms that the graph holds, and the edges among
        them.
        """
        if self.adsorbate_reach and self.cutoff:
            nodes, edges = around_adsorbate(structure, self.cutoff, self.adsorbate_reach, search)
            if not self.skip_subsurface:
                return structure, nodes, edges
            kept = np.flatnonzero(structure.tags[nodes])
            return structure, nodes[kept], edges.among(kept)
        edges = search(structure, self.cutoff)
        if self.one_way:
            edges = one_way_edges(structure, edges)
        structure = self.reaching_adsorbate(structure, edges)
        nodes = self.nodes(structure)
        return structure, nodes, edges.among(nodes)

    def check(self, structure: Structure) -> None:
        structure.check()
        if self.needs_tags:
            structure.check_tags()
        others = set(structure.numbers.tolist()).difference(self.elements) if self.elements else ()
        if self.elements and others:
            known = ", ".join(chemical_symbols[z] for z in self.elements)
            raise structure.error(
                f"it holds {some(chemical_symbols[z] for z in others)}; the model takes only "
                f"{known}."
            )


def collate(
    structures: Sequence[Structure],
    rule: InputRule | None,
    dtype: Any = np.float32,
    search: Search = find_neighbors,
    share_supports: bool = False,
) -> dict[str, Tensor]:
    """With no rule, the structures alone. `senders` and `receivers` count within the atoms in
    `nodes`.

    As the rule has it, `near` lists the edges that carry messages, `close` those inside a repulsive
    core, and `table` each node's edges. They are found here because a GPU would have to be waited
    for.

    With `share_supports`, a one-way rule takes a support once for all structures in a row that have
    it. Those are then not checked for atoms on top of each other, and only the first has outputs
    for the support's atoms.
    """
    for structure in structures:
        if rule:
            rule.check(structure)
        else:
            structure.check()
    # Round first, so that a pair at the cutoff is treated alike whichever format it was stored in.
    structures = [
        replace(s, positions=s.positions.astype(dtype), cell=s.cell.astype(dtype))
        for s in structures
    ]
    if rule is not None:
        runs = (
            runs_on_one_support(structures)
            if share_supports and rule.one_way
            else ([s] for s in structures)
        )
        parts, nodes, graphs = zip(*(_graph_of(run, rule, search) for run in runs), strict=True)
        structures = [structure for run in parts for structure in run]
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
        counts = np.array(list(map(len, nodes)))
        starts = np.repeat(np.cumsum(counts) - counts, [len(graph.senders) for graph in graphs])
        atoms = np.array([sum(len(s.numbers) for s in run) for run in parts])
        arrays["nodes"] = np.concatenate(nodes) + np.repeat(np.cumsum(atoms) - atoms, counts)
        arrays["receivers"] = np.concatenate([graph.receivers for graph in graphs]) + starts
        arrays["senders"] = np.concatenate([graph.senders for graph in graphs]) + starts
        arrays["shifts"] = np.concatenate([graph.shifts for graph in graphs]).astype(dtype)
        arrays |= _edge_lists(arrays, rule)
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def _graph_of(
    run: list[Structure], rule: InputRule, search: Search
) -> tuple[list[Structure], np.ndarray, Neighbors]:
    if len(run) > 1:
        return run, *shared_graph(run, rule.cutoff, search)
    structure, nodes, edges = rule.graph(run[0], search)
    return [structure], nodes, edges


def _edge_lists(arrays: dict[str, np.ndarray], rule: InputRule) -> dict[str, np.ndarray]:
    lists = (
        {"table": edge_table(arrays["receivers"], len(arrays["nodes"]))} if rule.tabulates else {}
    )
    if rule.message_cutoff is None and rule.closest is None and rule.adsorbate_reach is None:
        return lists
    i = arrays["nodes"][arrays["receivers"]]
    j = arrays["nodes"][arrays["senders"]]
    vectors = arrays["pos"].take(j, axis=0) - arrays["pos"].take(i, axis=0)
    ends = np.searchsorted(i, np.cumsum(arrays["natoms"])).tolist()
    for start, end, cell in zip([0, *ends], ends, arrays["cell"], strict=False):
        vectors[start:end] += arrays["shifts"][start:end] @ cell
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    if rule.adsorbate_reach is not None:
        is_adsorbate = torch.from_numpy(arrays["tags"][arrays["nodes"]] == ADSORBATE)
        senders = torch.from_numpy(arrays["senders"])
        receivers = torch.from_numpy(arrays["receivers"])
        weights = presence(
            torch.from_numpy(vectors), senders, receivers, is_adsorbate, rule.adsorbate_reach
        ).edges.numpy()
        lists["near"] = np.flatnonzero(
            (lengths < (rule.message_cutoff or rule.cutoff)) & (weights > 0)
        )
    elif rule.message_cutoff is not None:
        lists["near"] = np.flatnonzero(lengths < rule.message_cutoff)
    if rule.closest is not None:
        numbers = arrays["atomic_numbers"]
        lists["close"] = np.flatnonzero(lengths < core_radii(rule.closest)[numbers[i], numbers[j]])
    return lists


def edge_table(receivers: np.ndarray, nodes: int) -> np.ndarray:
    """`[nodes, width]` for edges that are sorted by receiver.

    An empty place holds the count of edges.
    """
    counts = np.bincount(receivers, minlength=nodes)
    places = np.arange(max(counts.max(), 1))
    return np.where(
        places < counts[:, None], (np.cumsum(counts) - counts)[:, None] + places, len(receivers)
    )


def separate(batch: Any) -> list[Structure]:
    """The structures in a batch that fairchem collated.

    Without `pbc` they are periodic, as in OC20.
    """
    sizes = batch["natoms"].view(-1).cpu().numpy()

    def per_atom(name: str, dtype: type | None) -> list[np.ndarray]:
        values = batch[name].detach().cpu().numpy() if name in batch else np.zeros(sizes.sum())
        return np.split(values.astype(dtype or values.dtype), np.cumsum(sizes)[:-1])

    cells = batch["cell"].detach().view(-1, 3, 3).cpu().numpy()
    pbc = (
        batch["pbc"].view(-1, 3).bool().cpu().numpy()
        if "pbc" in batch
        else np.ones((len(sizes), 3), bool)
    )
    numbers = per_atom("atomic_numbers", int)
    positions = per_atom("pos", None)
    tags = per_atom("tags", int)
    fixed = per_atom("fixed", bool)
    return [
        Structure(numbers[i], positions[i], cells[i], pbc[i], tags[i], fixed[i], "batch", i)
        for i in range(len(sizes))
    ]
