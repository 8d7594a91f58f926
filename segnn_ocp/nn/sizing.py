"""The two ways in which the paper sizes the hidden space."""

from itertools import count
from typing import Literal

from e3nn.o3 import Irreps

Sizing = Literal["copies", "equal_dimension"]


def balanced_irreps(
    width: int, l_features: int, l_attributes: int, sizing: Sizing = "copies"
) -> Irreps:
    """The smallest hidden space whose steerable layer has at least `width**2` weights.

    `copies` gives every order as many channels; `equal_dimension` as many dimensions.

    >>> balanced_irreps(256, 1, 1, "equal_dimension")
    193x0e+63x1o
    """
    if width < 1 or l_features < 0 or l_attributes < 0:
        raise ValueError("the width must be positive and the orders must not be negative")
    if sizing not in ("copies", "equal_dimension"):
        raise ValueError(f"sizing must be 'copies' or 'equal_dimension', not {sizing!r}")
    orders = range(l_features + 1)
    paths = [
        (l_in, l_out)
        for l_in in orders
        for l_out in orders
        for _ in range(abs(l_in - l_out), min(l_in + l_out, l_attributes) + 1, 2)
    ]
    for size in count(1):
        channels = [size] * len(orders) if sizing == "copies" else _share_dimensions(size, orders)
        if all(channels) and sum(channels[i] * channels[o] for i, o in paths) >= width**2:
            break
    return Irreps([(channels[l], (l, (-1) ** l)) for l in orders])


def _share_dimensions(dimensions: int, orders: range) -> list[int]:
    channels = [dimensions // len(orders) // (2 * l + 1) for l in orders]
    channels[0] += dimensions - sum(channels[l] * (2 * l + 1) for l in orders)
    return channels
