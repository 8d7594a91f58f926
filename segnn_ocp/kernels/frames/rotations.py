"""The rotations that turn each edge onto the polar axis."""

import torch
from e3nn.o3 import wigner_3j
from torch import Tensor

from ..layout import constant


def order_span(m: int) -> slice:
    """Where ±m lies among components ordered 0, -1, +1, -2, +2, ..."""
    return slice(max(2 * m - 1, 0), 2 * m + 1)


def frame_rotations(directions: Tensor, lmax: int) -> list[Tensor]:
    """For each l, Wigner matrices `[2l+1 in frame order, edges, 2l+1]` that turn `[3, edges]` to
    the pole.
    """
    x, y, z = directions.unbind()
    # An orthonormal basis with no singular direction (Duff et al. 2017); e3nn's pole is y.
    sign = torch.ones_like(y).copysign(y)
    a = -1 / (sign + y)
    b = x * z * a
    first = (sign + x * x * a, -x, b)
    third = (sign * b, -sign * z, 1 + sign * z * z * a)
    rotation = torch.stack([*first, x, y, z, *third], dim=1)
    matrices = [directions.new_ones(len(x), 1), rotation]
    for l in range(2, lmax + 1):
        products = (matrices[-1][:, :, None] * rotation[:, None, :]).flatten(1)
        matrices.append(products @ _raise_order(l, directions.dtype, directions.device))
    return [
        matrix.view(-1, 2 * l + 1, 2 * l + 1)
        .transpose(0, 1)
        .index_select(0, _frame_order(l, x.device))
        for l, matrix in enumerate(matrices[: lmax + 1])
    ]


@constant
def _frame_order(l: int, device: torch.device) -> Tensor:
    return torch.tensor(sorted(range(2 * l + 1), key=lambda i: abs(i - l)), device=device)


@constant
def _raise_order(l: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Projects the Kronecker product of the Wigner matrices of l - 1 and 1 on that of l."""
    c = wigner_3j(l - 1, 1, l, dtype=torch.float64, device="cpu")
    return (
        (torch.einsum("aim,bjn->abijmn", c, c) * (2 * l + 1))
        .flatten(0, 3)
        .flatten(1)
        .to(device, dtype)
    )
