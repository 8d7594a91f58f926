"""A stand-in for `torch_scatter`, which fairchem 1.10 imports without declaring.

PyPI has only its C++ source, and fairchem's trainer needs only `scatter`, which torch-geometric has too.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec

# Imported before the stand-in exists, since torch-geometric probes for the real package.
from torch import Tensor
from torch_geometric.utils import scatter as geometric_scatter


def scatter(
    src: Tensor, index: Tensor, dim: int = -1, out: None = None, dim_size: int | None = None, reduce: str = "sum"
) -> Tensor:
    if out is not None:
        raise NotImplementedError("scatter(out=...) needs the real torch-scatter: install segnn-ocp's extra 'scatter'")
    return geometric_scatter(src, index, dim, None if dim_size is None else int(dim_size), reduce)


def provide_if_missing() -> None:
    if "torch_scatter" not in sys.modules and find_spec("torch_scatter") is None:
        module = module_from_spec(ModuleSpec("torch_scatter", None))
        module.__dict__["scatter"] = scatter
        sys.modules["torch_scatter"] = module
