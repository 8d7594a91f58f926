"""Matrix products. They alone follow autocast; geometry and sums never do."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

# MKL is slow on widths that are no multiple of 8; oneDNN is not, but takes longer to start.
_ONEDNN_MULTIPLICATIONS = 2**22


def autocast_dtype(like: Tensor) -> torch.dtype | None:
    kind = "cpu" if like.is_cpu else like.device.type
    return torch.get_autocast_dtype(kind) if kind != "meta" and torch.is_autocast_enabled(kind) else None


def full_precision(like: Tensor) -> AbstractContextManager:
    return torch.autocast(like.device.type, enabled=False) if autocast_dtype(like) else nullcontext()


def product(
    left: Tensor, right: Tensor, dtype: torch.dtype | None, out: Tensor | None = None, bias: Tensor | None = None
) -> Tensor:
    """`left @ right + bias` by the back end that is fastest for its shape; in `dtype`, if one is given."""
    if dtype is not None and left.dtype == torch.float32:
        result = (left.to(dtype) @ right.to(dtype)).float()
    elif _prefers_onednn(left, right):
        # Given weights with gaps between their rows, oneDNN runs a far slower kernel.
        weights = right.T if right.T.is_contiguous() else right.contiguous().T
        result = torch.ops.mkldnn._linear_pointwise(left, weights, None, "none", [], "")
    else:
        return torch.mm(left, right, out=out) if bias is None else torch.addmm(bias, left, right, out=out)
    if bias is not None:
        result += bias
    return result if out is None else out.copy_(result)


def add_product(total: Tensor, left: Tensor, right: Tensor, dtype: torch.dtype | None) -> None:
    if dtype is None:
        total.addmm_(left, right)
    else:
        total.add_(product(left, right, dtype))


def _prefers_onednn(left: Tensor, right: Tensor) -> bool:
    return (
        right.shape[1] % 8 != 0
        and not torch.compiler.is_compiling()
        and not torch.is_grad_enabled()  # the operator has no derivative
        and left.numel() * right.shape[1] >= _ONEDNN_MULTIPLICATIONS
        and left.is_cpu
        and left.dtype == torch.float32
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
    )
