"""A batch that is too large for one pass, as pieces whose results add up to the same.

Each node is `counted` in one piece. That piece also holds the nodes whose messages reach it, and
those nodes' neighbours.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import UserError
from ..structures.batch import Batch, edge_table
from .atoms import AtomsSEGNN
from .memory import GraphSize, bytes_free, bytes_needed

PIECE_BYTES = 1_200_000_000
_SURELY_FITS = 200_000_000
_FEWEST_ATOMS = 32
_WORTH_A_CUT = 0.9  # the share of the memory that a cut must bring its parts below


class _Piece(NamedTuple):
    counted: np.ndarray  # nodes
    bytes_needed: float


def pieces_of(model: AtomsSEGNN, batch: Any) -> Iterator[Batch]:
    """The batch itself if it is small, or if the model's results are no sum over atoms."""
    batch = Batch.of(batch)
    node_count = len(batch.nodes)
    edge_count = len(batch.senders)
    message_count = edge_count if batch.message_edges is None else len(batch.message_edges)
    needed = bytes_needed(model, GraphSize(node_count, edge_count, message_count))
    if needed <= min(_SURELY_FITS, PIECE_BYTES):
        yield batch
        return
    free = bytes_free(batch.positions.device)
    budget = min(PIECE_BYTES, free / 2) if batch.positions.is_cpu else free / 2
    if needed <= budget or not model.is_local:
        _require_memory(needed, free, node_count)
        yield batch
        return
    cutter = _Cutter(model, batch)
    pieces = cutter.split(_Piece(np.arange(node_count), needed), budget)
    _require_memory(_most_needed(pieces), free, node_count)
    if len(pieces) == 1:
        yield batch
    else:
        yield from (cutter.batch_for(piece.counted) for piece in pieces)


def _require_memory(needed: float, free: float, atoms: int) -> None:
    if needed > free:
        raise UserError(
            f"{atoms:,} atoms need about {needed / 1e9:.1f} GB with this model, but "
            f"{free / 1e9:.1f} GB are free. Take a smaller structure or model, or a machine with "
            "more memory."
        )


def _most_needed(pieces: list[_Piece]) -> float:
    return max(piece.bytes_needed for piece in pieces)


class _Cutter:
    """Works on a copy of the graph in NumPy."""

    def __init__(self, model: AtomsSEGNN, batch: Batch) -> None:
        self.model = model
        self.batch = batch
        self.node_count = len(batch.nodes)
        self.senders = batch.senders.cpu().numpy()
        self.receivers = batch.receivers.cpu().numpy()
        self.message_edges: Any = slice(None)
        if batch.message_edges is not None:
            self.message_edges = batch.message_edges.cpu().numpy()
        self.message_senders = self.senders[self.message_edges]
        self.message_receivers = self.receivers[self.message_edges]
        self.systems = batch.node_systems.cpu().numpy()
        self.positions = _wrapped_positions(batch)[batch.nodes.cpu()].numpy()

    def split(self, piece: _Piece, budget: float) -> list[_Piece]:
        """Halves it until each part fits, or until what the parts need stops shrinking."""
        if piece.bytes_needed <= budget or len(piece.counted) <= _FEWEST_ATOMS:
            return [piece]
        worthwhile = _WORTH_A_CUT * piece.bytes_needed
        halves = [self._piece(half) for half in self._halves(piece.counted)]
        # In a periodic cell, the first cuts may save nothing though later ones do.
        is_large = len(piece.counted) > self.node_count // 16
        if not is_large and _most_needed(halves) >= worthwhile:
            return [piece]
        parts = [part for half in halves for part in self.split(half, budget)]
        return parts if _most_needed(parts) < worthwhile else [piece]

    def _halves(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Between structures if there are several, and otherwise across the longest extent."""
        systems = self.systems[nodes]
        if systems.min() < systems.max():
            in_first = systems <= (systems.min() + systems.max()) // 2
            return [nodes[in_first], nodes[~in_first]]
        positions = self.positions[nodes]
        longest_axis = np.ptp(positions, axis=0).argmax()
        return np.array_split(nodes[positions[:, longest_axis].argsort(kind="stable")], 2)

    def _piece(self, counted: np.ndarray) -> _Piece:
        has_node, has_edge = self._needed_for(counted)
        masks = has_node, has_edge, has_edge[self.message_edges]
        size = GraphSize(*map(np.count_nonzero, masks))
        return _Piece(counted, bytes_needed(self.model, size))

    def _needed_for(self, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of the nodes and of the edges on which these nodes' results depend."""
        is_computed = np.zeros(self.node_count, bool)
        is_computed[counted] = True
        for _ in self.model.network.layers:
            is_computed[self.message_senders[is_computed[self.message_receivers]]] = True
            if self.model.far_channels:
                is_computed[self.senders[is_computed[self.receivers]]] = True
        has_edge = is_computed[self.receivers]
        has_node = is_computed.copy()
        has_node[self.senders[has_edge]] = True
        return has_node, has_edge

    def batch_for(self, counted: np.ndarray) -> Batch:
        has_node, has_edge = self._needed_for(counted)
        nodes = np.flatnonzero(has_node)
        new_node_numbers = has_node.cumsum() - 1
        new_edge_numbers = has_edge.cumsum() - 1
        receivers = new_node_numbers[self.receivers[has_edge]]

        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(self.batch.positions.device)

        def renumbered(edges: Tensor | None) -> Tensor | None:
            if edges is None:
                return None
            listed = edges.cpu().numpy()
            return on_device(new_edge_numbers[listed[has_edge[listed]]])

        piece = self.batch.copy()
        piece.nodes = piece.nodes[on_device(nodes)]
        piece.counted = on_device(np.isin(nodes, counted))
        piece.senders = on_device(new_node_numbers[self.senders[has_edge]])
        piece.receivers = on_device(receivers)
        piece.shifts = piece.shifts[on_device(np.flatnonzero(has_edge))]
        piece.message_edges = renumbered(piece.message_edges)
        piece.core_edges = renumbered(piece.core_edges)
        if piece.edge_table is not None:
            piece.edge_table = on_device(edge_table(receivers, len(nodes)))
        return piece


def _wrapped_positions(batch: Batch) -> Tensor:
    """On the CPU. Atoms that have diffused out of the cell lie beside their neighbours again."""
    cells = batch.cells.detach().cpu() * batch.pbc.cpu()[:, :, None]
    systems = batch.systems.cpu()
    positions = batch.positions.detach().cpu()
    whole_cells = torch.einsum("ai,aij->aj", positions, torch.linalg.pinv(cells)[systems]).floor()
    return positions - torch.einsum("ai,aij->aj", whole_cells, cells[systems])
