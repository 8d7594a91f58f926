"""The tensors of one batch, with their names, shapes and units."""

from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")
_KEYS_OF_A_GRAPH = (
    *("tags", "nodes", "senders", "receivers", "shifts", "near", "close", "table"),
    *("anchors", "depths", "moves", "misses", "lifts"),
)


class _Field(Generic[Value]):
    """An attribute of a `Batch` that stands for one of its keys."""

    def __init__(self, key: str, optional: bool = False) -> None:
        self.key = key
        self.optional = optional

    def __get__(self, batch: Any, owner: type) -> Value:
        if batch is None:  # asked of the class, as `help` does
            return self  # type: ignore[return-value]
        return batch.get(self.key) if self.optional else batch[self.key]

    def __set__(self, batch: Any, value: Value) -> None:
        if value is None:
            batch.pop(self.key, None)
        else:
            batch[self.key] = value


class Batch(dict[str, Tensor]):
    """Several structures, called systems, whose atoms follow each other; and their graph.

    It is also a dictionary with fairchem's keys, so `batch.positions` is `batch["pos"]`.
    """

    # The structures
    atom_counts = _Field[Tensor]("natoms")  # [systems]
    cells = _Field[Tensor]("cell")  # [systems, 3, 3], Å
    pbc = _Field[Tensor]("pbc")  # [systems, 3]
    systems = _Field[Tensor]("batch")  # [atoms], the system of each
    numbers = _Field[Tensor]("atomic_numbers")  # [atoms]
    positions = _Field[Tensor]("pos")  # [atoms, 3], Å
    tags = _Field[Tensor]("tags")  # [atoms]: 0 subsurface, 1 surface, 2 adsorbate
    fixed = _Field[Tensor]("fixed")  # [atoms]
    moving = _Field[Tensor | None]("moving", optional=True)  # [atoms], those that would relax

    # The graph
    nodes = _Field[Tensor]("nodes")  # [nodes], the atom that each one is
    senders = _Field[Tensor]("senders")  # [edges], a node
    receivers = _Field[Tensor]("receivers")  # [edges], a node, in rising order
    shifts = _Field[Tensor]("shifts")  # [edges, 3], whole cells to the sender's image

    # What only some models need. It is worked out beforehand, since a GPU would be waited for.
    message_edges = _Field[Tensor | None]("near", optional=True)  # the edges that carry messages
    core_edges = _Field[Tensor | None]("close", optional=True)  # those inside a repulsive core
    edge_table = _Field[Tensor | None]("table", optional=True)  # [nodes, width], each one's edges
    counted = _Field[Tensor | None]("counted", optional=True)  # [nodes], see `models.pieces`

    # Only for a model of sites; see `structures.seats`. Each has a row for each node.
    anchors = _Field[Tensor]("anchors")  # the node through which its molecule binds
    depths = _Field[Tensor]("depths")  # the count of bonds to that
    moves = _Field[Tensor]("moves")  # [nodes, 3], Å, from an anchor to its seat
    misses = _Field[Tensor]("misses")  # Å, how far an anchor is beside its site
    lifts = _Field[Tensor]("lifts")  # Å, how far it must rise to have the usual length of a bond

    @classmethod
    def of(cls, tensors: Any) -> "Batch":
        """From a plain dictionary or from torch-geometric's `Data`. No tensor is copied."""
        return tensors if isinstance(tensors, cls) else cls(tensors.items())

    def copy(self) -> "Batch":
        return Batch(self)

    def to(self, device: torch.device | str) -> "Batch":
        return Batch({key: tensor.to(device) for key, tensor in self.items()})

    @property
    def has_graph(self) -> bool:
        return "shifts" in self

    @property
    def system_count(self) -> int:
        return self.cells.shape[0]

    @property
    def node_numbers(self) -> Tensor:
        return self.numbers.index_select(0, self.nodes)

    @property
    def node_tags(self) -> Tensor:
        return self.tags.index_select(0, self.nodes)

    @property
    def node_systems(self) -> Tensor:
        return self.systems.index_select(0, self.nodes)

    def edge_vectors(self) -> Tensor:
        """`[edges, 3]` in Å, from each receiver to its sender's image."""
        positions = self.positions.index_select(0, self.nodes)
        cells = self.cells.index_select(0, self.node_systems[self.receivers])
        # Written without a matrix product, which autocast would round.
        to_images = (self.shifts[:, :, None] * cells).sum(1)
        of_senders = positions.index_select(0, self.senders)
        of_receivers = positions.index_select(0, self.receivers)
        return of_senders - of_receivers + to_images

    def add_graph(self, number: int, other: "Batch") -> None:
        """Carry a further graph of the same atoms, for an ensemble whose members' rules differ."""
        self.update({f"{key}@{number}": other[key] for key in _KEYS_OF_A_GRAPH if key in other})

    def with_graph(self, number: int) -> "Batch":
        """The batch with the graph that was added under this number. Its first graph is 0."""
        if number == 0:
            return self
        batch = Batch({key: value for key, value in self.items() if key not in _KEYS_OF_A_GRAPH})
        for key in _KEYS_OF_A_GRAPH:
            if f"{key}@{number}" in self:
                batch[key] = self[f"{key}@{number}"]
        return batch
