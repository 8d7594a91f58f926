"""Matrix products. They alone follow autocast; geometry and sums never do."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

# MKL is slow on widths that are no multiple of 8; oneDNN is not, but takes longer to start.
_ONEDNN_MULTIPLICATIONS = 2**22


class Products(NamedTuple):
    """Stand-ins for torch's functions of these names. `addmm` takes a bias of one row."""

    mm: Callable[..., Tensor]
    addmm: Callable[[Tensor, Tensor, Tensor], Tensor]
    addmm_: Callable[[Tensor, Tensor, Tensor], Tensor]


_TORCH = Products(torch.mm, torch.addmm, Tensor.addmm_)


def products_for(like: Tensor, ragged: bool = True) -> Products:
    """The back ends for the present autocast state. `ragged` says that some widths are no multiple of 8."""
    dtype = _autocast_dtype(like)
    if like.dtype != torch.float32:
        return _TORCH
    if dtype is not None:
        return _rounded(dtype)
    if ragged and like.is_cpu and not torch.compiler.is_compiling() and _has_onednn():
        return _WITH_ONEDNN
    return _TORCH


def is_ragged(*widths: int) -> bool:
    return any(width % 8 for width in widths if width > 8)


def full_precision(like: Tensor) -> AbstractContextManager:
    return torch.autocast(like.device.type, enabled=False) if _autocast_dtype(like) else nullcontext()


def _autocast_dtype(like: Tensor) -> torch.dtype | None:
    kind = "cpu" if like.is_cpu else like.device.type
    return torch.get_autocast_dtype(kind) if kind != "meta" and torch.is_autocast_enabled(kind) else None


@cache
def _rounded(dtype: torch.dtype) -> Products:
    mm = partial(_rounded_mm, dtype)
    return Products(mm, lambda bias, a, b: mm(a, b).add_(bias), lambda total, a, b: total.add_(mm(a, b)))


def _rounded_mm(dtype: torch.dtype, left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    result = left.to(dtype) @ right.to(dtype)
    return result.float() if out is None else out.copy_(result)


def _has_onednn() -> bool:
    return torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)


def _prefers_onednn(left: Tensor, right: Tensor) -> bool:
    return (
        right.shape[1] % 8 != 0
        and not torch.is_grad_enabled()  # the operator has no derivative
        and left.numel() * right.shape[1] >= _ONEDNN_MULTIPLICATIONS
    )


def _onednn(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    # Given weights with gaps between their rows, oneDNN runs a far slower kernel.
    weights = right.T if right.T.is_contiguous() else right.contiguous().T
    return torch.ops.mkldnn._linear_pointwise(left, weights, bias, "none", [], "")


def _faster_mm(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    if not _prefers_onednn(left, right):
        return torch.mm(left, right, out=out)
    return _onednn(left, right) if out is None else out.copy_(_onednn(left, right))


def _faster_addmm(bias: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return _onednn(left, right, bias[0]) if _prefers_onednn(left, right) else torch.addmm(bias, left, right)


_WITH_ONEDNN = Products(_faster_mm, _faster_addmm, Tensor.addmm_)
