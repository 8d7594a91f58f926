"""Everything that we change in fairchem 1.10 or its surroundings.

Each patch says why, and which versions need it.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any

from torch import Tensor

# Imported before the stand-in exists, since torch-geometric probes for the real package.
from torch_geometric.utils import scatter as geometric_scatter

from ..console import logging_at

_HARMLESS_WARNINGS = (
    "Disabled BalancedBatchSampler",
    "Failed to get data sizes",
    "log_summary for Tensorboard",
)


@contextmanager
def lending_torch_scatter() -> Iterator[None]:
    """fairchem 1.10 imports `torch_scatter` without declaring it, and PyPI has only its C++ source.

    The trainer needs only `scatter`, which torch-geometric has too. The stand-in is there only
    while fairchem is imported, since other libraries would take it for the real package.
    """
    was_there = "torch_scatter" in sys.modules
    provide_if_missing()
    try:
        yield
    finally:
        if not was_there:
            sys.modules.pop("torch_scatter", None)


def provide_if_missing() -> None:
    if "torch_scatter" not in sys.modules and find_spec("torch_scatter") is None:
        module = module_from_spec(ModuleSpec("torch_scatter", None))
        module.__dict__["scatter"] = scatter
        sys.modules["torch_scatter"] = module


def scatter(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: None = None,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Tensor:
    if out is not None:
        raise NotImplementedError(
            "scatter(out=...) needs the real torch-scatter: install segnn-ocp's extra 'scatter'"
        )
    return geometric_scatter(src, index, dim, None if dim_size is None else int(dim_size), reduce)


def skip_bundled_models(registry: Any) -> None:
    """fairchem 1.10 imports every model that it bundles, and some need packages that it does not
    declare.
    """
    registry.register("imports_setup", True)


def report_without_waiting(loss: Tensor, known_value: Callable[[], float]) -> None:
    """The loop of fairchem 1.10 calls `loss.item()` at every step, only to log it, and so waits for
    the GPU.
    """
    loss.item = known_value  # type: ignore[method-assign]


@contextmanager
def backward_only_to(loss: Tensor, weights: list[Any]) -> Iterator[None]:
    """fairchem 1.10 calls `loss.backward()` bare, which also differentiates a force loss by the
    positions.
    """
    loss.backward = partial(loss.backward, inputs=weights)  # type: ignore[method-assign]
    try:
        yield
    finally:
        del loss.backward


@contextmanager
def without_harmless_warnings() -> Iterator[None]:
    """The stock trainer of fairchem 1.10 warns of its sampler and its logger in every
    healthy run.
    """

    def matters(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith(_HARMLESS_WARNINGS)

    logging.getLogger().addFilter(matters)
    try:
        yield
    finally:
        logging.getLogger().removeFilter(matters)


def showing_stock_progress() -> AbstractContextManager[None]:
    """The loop of fairchem 1.10 shows its progress only as INFO lines of the root logger."""
    return logging_at(logging.INFO)
