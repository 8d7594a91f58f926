"""A batch that is too large for one pass, as pieces whose results add up to the same.

A piece counts only its own atoms. It also holds the atoms whose messages reach them, and those
atoms' neighbours.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..errors import UserError
from ..structures.batch import edge_table
from .atoms import AtomsSEGNN
from .memory import GraphSize, bytes_free, bytes_needed

PIECE_BYTES = 1_200_000_000
_SURELY_FITS = 200_000_000
_FEWEST_ATOMS = 32

Batch = dict[str, Tensor]


def pieces_of(model: AtomsSEGNN, batch: Batch) -> Iterator[Batch]:
    """The batch itself if it is small, or if the model's results are no sum over atoms."""
    edges = len(batch["senders"])
    size = GraphSize(len(batch["nodes"]), edges, len(batch["near"]) if "near" in batch else edges)
    needed = bytes_needed(model, size)
    if needed <= min(_SURELY_FITS, PIECE_BYTES):
        yield batch
        return
    free = bytes_free(batch["pos"].device)
    budget = min(PIECE_BYTES, free / 2) if batch["pos"].is_cpu else free / 2
    if needed <= budget or not model.is_local:
        _require(needed, free, size.nodes)
        yield batch
        return
    graph = _Graph(batch, len(model.network.layers))
    plan = list(_split(model, graph, np.arange(size.nodes), needed, budget))
    _require(max(needed for _, needed in plan), free, size.nodes)
    for own, _ in plan:
        yield graph.piece(own) if len(plan) > 1 else batch


def _require(needed: float, free: float, atoms: int) -> None:
    if needed > free:
        raise UserError(
            f"{atoms:,} atoms need about {needed / 1e9:.1f} GB with this model, but "
            f"{free / 1e9:.1f} GB are free. Take a smaller structure or model, or a machine with "
            "more memory."
        )


def _split(
    model: AtomsSEGNN, graph: "_Graph", own: np.ndarray, needed: float, budget: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Halves the atoms until each part fits, or until what they need around them stops
    shrinking.
    """
    if needed > budget and len(own) > _FEWEST_ATOMS:
        halves = [(half, bytes_needed(model, graph.size(half))) for half in graph.halves(own)]
        if len(own) > graph.nodes // 16 or max(of_half for _, of_half in halves) < 0.9 * needed:
            parts = [
                part
                for half, of_half in halves
                for part in _split(model, graph, half, of_half, budget)
            ]
            if max(of_part for _, of_part in parts) < 0.9 * needed:
                yield from parts
                return
    yield own, needed


class _Graph:
    def __init__(self, batch: Batch, hops: int) -> None:
        self.batch = batch
        self.hops = hops
        self.nodes = len(batch["nodes"])
        self.senders, self.receivers = (
            batch[end].cpu().numpy() for end in ("senders", "receivers")
        )
        self.lists = {
            name: batch[name].cpu().numpy() for name in ("near", "close") if name in batch
        }
        near = self.lists.get("near", slice(None))
        self.near_senders = self.senders[near]
        self.near_receivers = self.receivers[near]
        self.systems = batch["batch"][batch["nodes"]].cpu().numpy()
        self.places = _wrapped_positions(batch)[batch["nodes"]].cpu().numpy()

    def halves(self, own: np.ndarray) -> list[np.ndarray]:
        """Between structures if there are several, and otherwise across the longest extent."""
        systems = self.systems[own]
        if systems.min() < systems.max():
            first = systems <= (systems.min() + systems.max()) // 2
            return [own[first], own[~first]]
        places = self.places[own]
        return np.array_split(
            own[places[:, np.ptp(places, axis=0).argmax()].argsort(kind="stable")], 2
        )

    def _reach(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of the nodes that a piece holds, and of its edges."""
        computed = np.zeros(self.nodes, bool)
        computed[own] = True
        for _ in range(self.hops):
            computed[self.near_senders[computed[self.near_receivers]]] = True
        edges = computed[self.receivers]
        held = computed.copy()
        held[self.senders[edges]] = True
        return held, edges

    def size(self, own: np.ndarray) -> GraphSize:
        held, edges = self._reach(own)
        return GraphSize(
            *map(np.count_nonzero, (held, edges, edges[self.lists.get("near", slice(None))]))
        )

    def piece(self, own: np.ndarray) -> Batch:
        held, edges = self._reach(own)
        new_node = held.cumsum() - 1
        new_edge = edges.cumsum() - 1
        arrays = {
            "senders": new_node[self.senders[edges]],
            "receivers": new_node[self.receivers[edges]],
        }
        arrays |= {name: new_edge[listed[edges[listed]]] for name, listed in self.lists.items()}
        arrays["counted"] = np.isin(np.flatnonzero(held), own)
        if "table" in self.batch:
            arrays["table"] = edge_table(arrays["receivers"], int(held.sum()))
        arrays |= {"nodes": np.flatnonzero(held), "shifts": np.flatnonzero(edges)}
        piece = {
            name: torch.from_numpy(array).to(self.batch["pos"].device)
            for name, array in arrays.items()
        }
        return {
            **self.batch,
            **piece,
            **{name: self.batch[name][piece[name]] for name in ("nodes", "shifts")},
        }


def _wrapped_positions(batch: Batch) -> Tensor:
    """Atoms that have diffused out of the cell lie beside their neighbours again."""
    cells = batch["cell"].detach().cpu() * batch["pbc"].cpu()[:, :, None]
    systems = batch["batch"].cpu()
    positions = batch["pos"].detach().cpu()
    whole_cells = torch.einsum("ai,aij->aj", positions, torch.linalg.pinv(cells)[systems]).floor()
    return (positions - torch.einsum("ai,aij->aj", whole_cells, cells[systems])).to(
        batch["pos"].device
    )
