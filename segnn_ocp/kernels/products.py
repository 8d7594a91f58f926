"""Matrix products, on the back end that is fastest on this CPU.

The choice follows from the CPU's make and the shapes alone, never from a timing, so a resumed run
repeats it.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..nn.linear import autocast_dtype

_ONEDNN_MULTIPLICATIONS = 2**22  # below, oneDNN takes too long to start
# the same for widths that are a multiple of 8, where it gains less
_REGULAR_MULTIPLICATIONS = 2**24
WIDE = 128  # columns; on narrower products whose width is a multiple of 16 the two are level
_CHOICES = ("torch", "ragged", "onednn", "onednn_all")
# AMD's first family whose registers are a full 512 bits wide, which MKL leaves half unused
_ZEN_5 = 26


class Products(NamedTuple):
    """Stand-ins for torch's functions of these names. `addmm` takes a bias of one row."""

    mm: Callable[..., Tensor]
    addmm: Callable[[Tensor, Tensor, Tensor], Tensor]
    addmm_: Callable[[Tensor, Tensor, Tensor], Tensor]


_TORCH = Products(torch.mm, torch.addmm, Tensor.addmm_)


@cache
def has_private_operators() -> bool:
    """Those that the kernels cannot do without."""
    return hasattr(torch, "_embedding_bag_forward_only") and hasattr(
        torch._C, "_AutoDispatchBelowADInplaceOrView"
    )


@cache
def back_end() -> str:
    """MKL is slow on widths that are no multiple of 8, and on AMD's CPUs with AVX-512 on most
    others.
    """
    choice = os.environ.get("SEGNN_OCP_PRODUCTS")
    if choice and choice not in _CHOICES:
        raise ValueError(f"SEGNN_OCP_PRODUCTS must be one of {', '.join(_CHOICES)}, not {choice!r}")
    try:
        _onednn(*(torch.ones(2, 2, dtype=torch.float32, device="cpu"),) * 2)
    except (AttributeError, RuntimeError):
        return "torch"
    if choice or not torch.backends.mkl.is_available():
        return choice or "torch"
    if not (family := _amd_family()) or torch.backends.cpu.get_cpu_capability() != "AVX512":
        return "ragged"
    return "onednn_all" if family >= _ZEN_5 else "onednn"


def _amd_family() -> int | None:
    with suppress(OSError), Path("/proc/cpuinfo").open() as description:
        if family := re.search(r"AuthenticAMD\s+cpu family\s*: (\d+)", description.read(500)):
            return int(family[1])
    return None


def products_for(like: Tensor, rounded: bool = False) -> Products:
    """With `rounded`, they follow autocast."""
    if rounded and (dtype := autocast_dtype(like)):
        return _rounded(dtype)
    uses_onednn = like.is_cpu and like.dtype == torch.float32 and torch.backends.mkldnn.enabled
    return _WITH_ONEDNN if uses_onednn and back_end() != "torch" else _TORCH


@cache
def _rounded(dtype: torch.dtype) -> Products:
    mm = partial(_rounded_mm, dtype)
    return Products(
        mm, lambda bias, a, b: mm(a, b).add_(bias), lambda total, a, b: total.add_(mm(a, b))
    )


def _rounded_mm(
    dtype: torch.dtype, left: Tensor, right: Tensor, out: Tensor | None = None
) -> Tensor:
    result = left.to(dtype) @ right.to(dtype)
    return result.float() if out is None else out.copy_(result)


def _prefers_onednn(left: Tensor, right: Tensor) -> bool:
    columns = right.shape[1]
    work = left.numel() * columns
    if work < _ONEDNN_MULTIPLICATIONS or not left.is_contiguous():
        return False
    pays_on_amd = work >= _REGULAR_MULTIPLICATIONS and (columns >= WIDE or columns % 16 != 0)
    return (
        columns % 8 != 0 or back_end() == "onednn_all" or (pays_on_amd and back_end() == "onednn")
    )


def _onednn(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    # Given weights in any other layout, oneDNN runs a slower kernel.
    return torch.ops.mkldnn._linear_pointwise(left, right.contiguous().T, bias, "none", [], "")


def _faster_mm(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    if not _prefers_onednn(left, right):
        return torch.mm(left, right, out=out)
    return _onednn(left, right) if out is None else out.copy_(_onednn(left, right))


def _faster_addmm(bias: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return (
        _onednn(left, right, bias[0])
        if _prefers_onednn(left, right)
        else torch.addmm(bias, left, right)
    )


def _faster_addmm_(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """oneDNN needs a second pass for the sum, which pays only where MKL is at its slowest."""
    if (right.shape[1] % 8 != 0 or back_end() == "onednn_all") and _prefers_onednn(left, right):
        return total.add_(_onednn(left, right))
    return total.addmm_(left, right)


_WITH_ONEDNN = Products(_faster_mm, _faster_addmm, _faster_addmm_)


def differentiable_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for a matrix on the right, with derivatives of every order."""
    rows = left.flatten(0, -2)
    if not (_prefers_onednn(rows, right) and products_for(left) is _WITH_ONEDNN):
        return left @ right
    return _Product.apply(rows, right).view(*left.shape[:-1], -1)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        return _onednn(left, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        to_left, to_right = (node is not None and _will_run(node) for node, _ in ctx.next_functions)
        return differentiable_matmul(
            grad.contiguous(), right.T
        ) if to_left else None, left.T @ grad if to_right else None


def _will_run(node: Any) -> bool:
    """A gradient of the positions needs none of the weights, though they ask for one."""
    try:
        return torch._C._will_engine_execute_node(node)  # type: ignore[attr-defined]
    except (AttributeError, RuntimeError):
        return True
