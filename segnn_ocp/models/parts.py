"""Users' own layers, embeddings and read-outs, by name.

A checkpoint stores the name and nothing that could run.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import entry_points
from typing import Any, TypeVar

from ..errors import UserError, nearest, one_line

ENTRY_POINTS = "segnn_ocp.parts"
BUILT_IN = {
    "layer": ("segnn", "se_linear", "se_nonlinear"),
    "embedding": ("steerable", "density"),
    "readout": ("pooled", "per_atom", "scalars"),
}
HOW_TO_SUPPLY = (
    "Supply the file that registers it: `imports: [FILE]` in a config, --import FILE on a "
    f"command, an import in Python, or an entry point of the group {ENTRY_POINTS}."
)

Part = TypeVar("Part", bound=Callable)
_registered: dict[str, dict[str, Callable]] = {kind: {} for kind in BUILT_IN}


def register(kind: str, name: str) -> Callable[[Part], Part]:
    """Decorate a class of your own, so that a config can choose it as `model.<kind>: <name>`.

    The class is built as the one that it may derive from, with `model.<kind>_options` as further
    keyword arguments. Its `forward` takes `Features`, which hold a `[2l+1, atoms, channels]` tensor
    for each irrep, and a `Geometry`, whose lengths are in Å. It returns `Features`.

    Args:
        kind: "layer", like `nn.SEGNNLayer`; "embedding", like `nn.NodeEmbedding`; or "readout",
            like `nn.NodeReadout`, whose value for each atom is then summed or averaged as
            `model.pooling` says.
        name: what configs and checkpoints call it. Registering it again replaces it, as a notebook
            needs.

    >>> @segnn_ocp.register("layer", "halved")
    ... class HalvedLayer(segnn_ocp.nn.SEGNNLayer):
    ...     def forward(self, f, geometry):
    ...         new = super().forward(f, geometry)
    ...         return {name: (f[name] + new[name]) / 2 for name in f}
    >>> segnn_ocp.testing.assert_equivariant_layer(HalvedLayer)
    """
    if kind not in BUILT_IN:
        raise UserError(
            f"cannot register a part of the kind {kind!r}; {nearest(str(kind), BUILT_IN)}"
        )
    if not isinstance(name, str) or not name or name in BUILT_IN[kind]:
        raise UserError(
            f"a {kind} needs a name other than {', '.join(BUILT_IN[kind])}, not {name!r}."
        )

    def remember(part: Part) -> Part:
        earlier = _registered[kind].get(name)
        if earlier is not None and _source_of(earlier) != _source_of(part):
            message = (
                f"the {kind} {name!r} of {_source_of(part)} replaces that of {_source_of(earlier)}."
            )
            warnings.warn(message, stacklevel=2)
        _registered[kind][name] = part
        return part

    return remember


def _source_of(part: Callable) -> str:
    return getattr(part, "__module__", "an unknown module")


def users_part(kind: str, name: str, options: Mapping[str, Any] | None) -> Any:
    """What builds the part, with its options bound. None for a built-in name."""
    if name in BUILT_IN[kind]:
        if options:
            raise UserError(f"the {kind} {name!r} takes no {kind}_options.")
        return None
    if name not in _registered[kind]:
        load_installed_parts()
    if name not in _registered[kind]:
        hint = nearest(name, [*BUILT_IN[kind], *_registered[kind]])
        raise UserError(f"unknown {kind} {name!r}; {hint}\n{HOW_TO_SUPPLY}")
    part = _registered[kind][name]
    _check_options(kind, part, options or {})
    return partial(part, **(options or {}))


def _check_options(kind: str, part: Callable, options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(part).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    valid = [name for name, given in parameters.items() if given.default is not given.empty]
    for key in options:
        if key not in parameters:
            raise UserError(f"unknown key {kind}_options.{key}; {nearest(key, valid)}")


@cache
def load_installed_parts() -> None:
    """All of them, so that a name in a checkpoint has no say in what is imported."""
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except ImportError as error:
            raise UserError(
                f"the installed parts {entry.value} cannot be imported: {one_line(error)}"
            ) from error
