"""The matrix products of a pass, replayed on their own: the limit that no rewrite of the rest can beat."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from .measure import alternate

_Product = tuple[int, int, int, bool]  # rows, inner, columns, whether the left factor is transposed


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.products: Counter[_Product] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = function.overloadpacket.__name__
        if name in ("mm", "addmm", "addmm_", "_linear_pointwise"):
            left, right = args[1:3] if name.startswith("addmm") else args[:2]
            columns = len(right) if name == "_linear_pointwise" else right.shape[1]
            self.products[left.shape[0], left.shape[1], columns, not left.is_contiguous()] += 1
        return function(*args, **(kwargs or {}))


def product_seconds(action: Callable[[], object], device: torch.device) -> dict[str, float]:
    """The total time by each back end, and by the better one for each shape (`best`)."""
    with _Recorder() as recorder:
        action()
    totals: dict[str, float] = {}
    for (rows, inner, columns, transposed), count in recorder.products.items():
        left = torch.randn(inner, rows, device=device).T if transposed else torch.randn(rows, inner, device=device)
        right = torch.randn(inner, columns, device=device)
        ways: dict[str, Callable[[], object]] = {"torch.mm": partial(torch.mm, left, right)}
        if device.type == "cpu" and torch.backends.mkldnn.is_available() and inner:
            ways["oneDNN"] = partial(torch.ops.mkldnn._linear_pointwise, left, right.T, None, "none", [], "")
        times = alternate(ways, device, 0.03)
        for name, time in {**times, "best": min(times.values())}.items():
            totals[name] = totals.get(name, 0) + count * time
    return totals
