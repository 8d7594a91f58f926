"""From structures to a `Batch` with its graph, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .core import core_radii
from .input_rule import InputRule
from .neighbors import Neighbors, Search, find_neighbors
from .one_way import runs_on_one_support, shared_graph
from .seats.graph import seat_and_prune
from .structure import Structure
from .tensors import Batch

__all__ = ["Batch", "InputRule", "collate", "edge_table", "separate"]


class _Subgraph(NamedTuple):
    """The graph of one structure, or of several that share their support."""

    structures: list[Structure]
    nodes: np.ndarray  # counted through the atoms of these structures
    edges: Neighbors


def collate(
    structures: Sequence[Structure],
    rule: InputRule | None,
    dtype: Any = np.float32,
    search: Search = find_neighbors,
    share_supports: bool = False,
) -> Batch:
    """The structures with the graph that the rule asks for. With no rule there is no graph.

    With `share_supports`, a one-way rule takes a support once for all structures in a row that have
    it. Those are then not checked for atoms on top of each other, and only the first has outputs
    for the support's atoms.
    """
    check = rule.check if rule else Structure.check
    for structure in structures:
        check(structure)
    # Round first, so that a pair at the cutoff is treated alike whichever format it was stored in.
    rounded = [
        replace(s, positions=s.positions.astype(dtype), cell=s.cell.astype(dtype))
        for s in structures
    ]
    if rule is None:
        return _atoms_of(rounded)
    if share_supports and rule.one_way:
        runs = list(runs_on_one_support(rounded))
    else:
        runs = [[structure] for structure in rounded]
    subgraphs = [_subgraph(run, rule, search) for run in runs]
    batch = _atoms_of([structure for graph in subgraphs for structure in graph.structures])
    _add_edges(batch, subgraphs, dtype)
    _add_edge_lists(batch, rule)
    return batch


def _subgraph(run: list[Structure], rule: InputRule, search: Search) -> _Subgraph:
    if len(run) > 1:
        return _Subgraph(run, *shared_graph(run, rule.search_radius, search))
    structure, nodes, edges = rule.graph(run[0], search)
    return _Subgraph([structure], nodes, edges)


def _joined(arrays: list[np.ndarray], dtype: Any = np.int64) -> torch.Tensor:
    return torch.from_numpy(np.concatenate(arrays).astype(dtype, copy=False))


def _atoms_of(structures: list[Structure]) -> Batch:
    sizes = np.array([len(s.numbers) for s in structures])
    batch = Batch()
    batch.atom_counts = torch.from_numpy(sizes)
    batch.systems = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes))
    batch.numbers = _joined([s.numbers for s in structures])
    batch.positions = torch.from_numpy(np.concatenate([s.positions for s in structures]))
    batch.tags = _joined([s.tags for s in structures])
    batch.fixed = _joined([s.fixed for s in structures])
    batch.cells = torch.from_numpy(np.stack([s.cell for s in structures]))
    batch.pbc = torch.from_numpy(np.stack([s.pbc for s in structures]))
    return batch


def _add_edges(batch: Batch, subgraphs: list[_Subgraph], dtype: Any) -> None:
    """Each subgraph's atoms and nodes are numbered on from those before it."""
    nodes = []
    receivers = []
    senders = []
    first_atom = 0
    first_node = 0
    for graph in subgraphs:
        nodes.append(graph.nodes + first_atom)
        receivers.append(graph.edges.receivers + first_node)
        senders.append(graph.edges.senders + first_node)
        first_atom += sum(len(structure.numbers) for structure in graph.structures)
        first_node += len(graph.nodes)
    batch.nodes = _joined(nodes)
    batch.receivers = _joined(receivers)
    batch.senders = _joined(senders)
    batch.shifts = _joined([graph.edges.shifts for graph in subgraphs], dtype)


def _add_edge_lists(batch: Batch, rule: InputRule) -> None:
    """Those of `edge_table`, `message_edges` and `core_edges` that the rule needs."""
    if rule.seat_layers is not None and rule.cutoff:
        seat_and_prune(batch, rule.cutoff, rule.message_cutoff or rule.cutoff, rule.seat_layers)
    nodes = batch.nodes.numpy()
    if rule.tabulates:
        batch.edge_table = torch.from_numpy(edge_table(batch.receivers.numpy(), len(nodes)))
    if batch.message_edges is not None:
        return
    if rule.message_cutoff is None and rule.closest is None and rule.adsorbate_reach is None:
        return
    receiving_atoms = nodes[batch.receivers.numpy()]
    sending_atoms = nodes[batch.senders.numpy()]
    vectors = _edge_vectors(batch, receiving_atoms, sending_atoms)
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    if rule.message_cutoff is not None or rule.adsorbate_reach is not None:
        carries_message = lengths < (rule.message_cutoff or rule.cutoff)
        if rule.adsorbate_reach is not None:
            weights = rule.scope.weights(
                batch.node_tags, batch.senders, batch.receivers, torch.from_numpy(vectors)
            )
            carries_message &= np.asarray(weights.edges) > 0
        batch.message_edges = torch.from_numpy(np.flatnonzero(carries_message))
    if rule.closest is not None:
        numbers = batch.numbers.numpy()
        radii = core_radii(rule.closest)[numbers[receiving_atoms], numbers[sending_atoms]]
        batch.core_edges = torch.from_numpy(np.flatnonzero(lengths < radii))


def _edge_vectors(
    batch: Batch, receiving_atoms: np.ndarray, sending_atoms: np.ndarray
) -> np.ndarray:
    """As `Batch.edge_vectors`, but in NumPy and a system at a time, which is quicker on a CPU."""
    positions = batch.positions.numpy()
    shifts = batch.shifts.numpy()
    vectors = positions.take(sending_atoms, axis=0) - positions.take(receiving_atoms, axis=0)
    ends = np.searchsorted(receiving_atoms, batch.atom_counts.numpy().cumsum()).tolist()
    for start, end, cell in zip([0, *ends], ends, batch.cells.numpy(), strict=False):
        vectors[start:end] += shifts[start:end] @ cell
    return vectors


def edge_table(receivers: np.ndarray, nodes: int) -> np.ndarray:
    """Each node's edges as `[nodes, width]`, for edges that are sorted by receiver.

    An empty place holds the count of edges.
    """
    counts = np.bincount(receivers, minlength=nodes)
    first_edges = np.cumsum(counts) - counts
    places = np.arange(max(counts.max(), 1))
    return np.where(places < counts[:, None], first_edges[:, None] + places, len(receivers))


def separate(batch: Any) -> list[Structure]:
    """The structures in a batch that fairchem collated, which has fairchem's keys.

    Without `pbc` they are periodic, as in OC20.
    """
    sizes = batch["natoms"].view(-1).cpu().numpy()

    def per_atom(key: str, dtype: type | None) -> list[np.ndarray]:
        values = batch[key].detach().cpu().numpy() if key in batch else np.zeros(sizes.sum())
        return np.split(values.astype(dtype or values.dtype), np.cumsum(sizes)[:-1])

    cells = batch["cell"].detach().view(-1, 3, 3).cpu().numpy()
    pbc = np.ones((len(sizes), 3), bool)
    if "pbc" in batch:
        pbc = batch["pbc"].view(-1, 3).bool().cpu().numpy()
    numbers = per_atom("atomic_numbers", int)
    positions = per_atom("pos", None)
    tags = per_atom("tags", int)
    fixed = per_atom("fixed", bool)
    return [
        Structure(numbers[i], positions[i], cells[i], pbc[i], tags[i], fixed[i], "batch", i)
        for i in range(len(sizes))
    ]
