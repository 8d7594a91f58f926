"""Imports the parts of fairchem that training needs, and finds the rest on demand."""

import importlib
import re
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from ..errors import UserError, nearest, one_line
from .patches import lending_torch_scatter, skip_bundled_models

with lending_torch_scatter():
    import fairchem.core.common.logger
    import fairchem.core.tasks.task
    import fairchem.core.trainers
    from fairchem.core.common.registry import registry

skip_bundled_models(registry)


def registered(kind: str, name: str) -> Any:
    """The model, dataset, trainer or logger of that name: ours, an adapter's or fairchem's."""
    known = registry.mapping[f"{kind}_name_mapping"]
    if name in known:
        return known[name]
    for adapter in entry_points(group="segnn_ocp.adapters"):
        adapter.load()
        if name in known:
            return known[name]
    bundled = _bundled(kind)
    if name in bundled:
        try:
            with lending_torch_scatter():
                importlib.import_module(bundled[name])
        except ImportError as error:
            raise UserError(
                f"fairchem's {kind} {name!r} needs a package that is missing ({one_line(error)}); "
                "install torch-scatter and torch-sparse."
            ) from error
    if name not in known:
        raise UserError(f"unknown {kind} {name!r}; {nearest(name, [*known, *bundled])}")
    return known[name]


def _bundled(kind: str) -> dict[str, str]:
    root = Path(fairchem.core.__file__).parent
    return {
        name: ".".join(["fairchem.core", *path.relative_to(root).with_suffix("").parts])
        for folder in ("models", "datasets")
        for path in (root / folder).rglob("*.py")
        for name in re.findall(rf'register_{kind}\("([\w-]+)"\)', path.read_text(encoding="utf-8"))
    }
