"""An element's place in the periodic table and its size, so that similar ones learn together."""

import numpy as np
import torch
from ase.data import covalent_radii
from torch import Tensor, nn

from ..structures.structure import MAX_ATOMIC_NUMBER

_PERIOD_ENDS = np.array([0, 2, 10, 18, 36, 54, 86, 118])
# of an element's own embedding, which then has to learn only how it departs from the trend
_OWN_SHARE = 0.3


def properties() -> np.ndarray:
    """`[atomic numbers, properties]`: smooth functions of group and period, and the radius."""
    numbers = np.arange(MAX_ATOMIC_NUMBER + 1).clip(min=1)
    periods = np.searchsorted(_PERIOD_ENDS, numbers)
    from_left = numbers - _PERIOD_ENDS[periods - 1]
    from_right = _PERIOD_ENDS[periods] - numbers
    is_in_s_block = (from_left <= 2) & (numbers != 2)
    groups = np.where(is_in_s_block, from_left, np.maximum(18 - from_right, 3))  # the f block in 3
    by_group = np.exp(-0.5 * ((groups[:, None] - np.arange(1, 19, 1.5)) / 1.2) ** 2)
    by_period = np.exp(-0.5 * ((periods[:, None] - np.arange(1, 8)) / 0.7) ** 2)
    table = np.hstack([by_group, by_period, (covalent_radii[numbers, None] - 1.4) / 0.3])
    return table.round(8)  # far tails would be subnormal numbers, which are slow on CPUs


class ElementProperties(nn.Module):
    table: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("table", torch.tensor(properties(), dtype=torch.get_default_dtype()))
        self.linear = nn.Linear(self.table.shape[1], width, bias=False)
        nn.init.normal_(self.linear.weight, std=0.5)

    def forward(self, numbers: Tensor, own: Tensor) -> Tensor:
        """`own` is `[atoms, width]`, the embedding of each atom's element."""
        return self.linear(self.table[numbers]) + _OWN_SHARE * own
