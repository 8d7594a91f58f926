"""A graph's edges, with the sums and searches over each node's own."""

from typing import NamedTuple

import torch
from torch import Tensor

FAR = 1e4  # stands for infinity, which would turn into NaN where it is multiplied by zero


class Edges(NamedTuple):
    senders: Tensor  # [edges]
    receivers: Tensor  # [edges]
    vectors: Tensor  # [edges, 3] in Å, from the receiver to the sender
    node_count: int

    def only(self, kept: Tensor) -> "Edges":
        return Edges(self.senders[kept], self.receivers[kept], self.vectors[kept], self.node_count)

    def of_senders(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.senders)

    def of_receivers(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.receivers)

    def summed(self, values: Tensor) -> Tensor:
        """A row for each edge becomes a row for each receiver."""
        zeros = values.new_zeros(self.node_count, *values.shape[1:])
        return zeros.index_add(0, self.receivers, values)

    def least(self, values: Tensor, counted: Tensor, otherwise: float = FAR) -> Tensor:
        """For each receiver, among the edges of the mask `counted`."""
        start = values.new_full((self.node_count,), otherwise)
        return start.scatter_reduce(0, self.receivers, values.where(counted, otherwise), "amin")

    def first_with_least(self, values: Tensor, counted: Tensor) -> Tensor:
        """The mask of one edge for each receiver that has any."""
        is_least = counted & (values == self.of_receivers(self.least(values, counted)))
        numbers = torch.ones_like(self.senders).cumsum(0)
        return numbers == self.of_receivers(self.least(numbers, is_least, 2**62))
