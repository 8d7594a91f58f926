"""The first promise: a released name still imports from where it was.

Nothing else in the package knows old names.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from .places import DISSOLVED_PACKAGES, LEFT, MOVED

_PREFIX = "segnn_ocp."


def forward_old_modules() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        inner_name = name.removeprefix(_PREFIX)
        if inner_name in DISSOLVED_PACKAGES:
            return ModuleSpec(name, None, is_package=True)
        if inner_name in MOVED:
            return ModuleSpec(name, _AliasLoader())
        spec = PathFinder.find_spec(name, path) if inner_name in LEFT else None
        if spec is not None and spec.origin is not None:
            spec.loader = _LoaderWithOldNames(name, spec.origin)
        return spec


class _AliasLoader(Loader):
    """Makes the old name stand for the very module that has taken its place."""

    def exec_module(self, module: ModuleType) -> None:
        new_name = MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + new_name)


class _LoaderWithOldNames(SourceFileLoader):
    """Loads a module as usual, and lets it find the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        places = LEFT[module.__name__.removeprefix(_PREFIX)]
        find = found_elsewhere(module.__name__, **places)
        vars(module)["__getattr__"] = find
        for name in places:
            owner, _, attribute = name.partition(".")
            if attribute:
                setattr(vars(module)[owner], attribute, _made_on_demand(find, name))


def _made_on_demand(find: Callable[[str], Any], name: str) -> property:
    return property(lambda instance: find(name)(instance))


def found_elsewhere(module: str, **places: str) -> Callable[[str], Any]:
    """A module's `__getattr__` for names that have left it.

    Each place is `module` or `module:new_name`.
    """

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        place, _, new_name = places[name].partition(":")
        return getattr(importlib.import_module(_PREFIX + place), new_name or name)

    return find
