"""When a kernel may stand in: only for modules that are as they were built, and whose result it
reproduces.
"""

import warnings
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as torch_modules

from ..nn.features import Features
from ..nn.gate import Gate
from ..nn.layers import Messages
from ..nn.linear import SteerableLinear, full_precision
from ..nn.mlp import SteerableMLP
from .products import has_private_operators

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [getattr(torch_modules, f"_global{name}") for name in _HOOKS]
# The methods that a kernel goes round. Patching one on its class or on an object counts as a
# change.
_METHODS: dict[type, tuple[str, ...]] = {
    Gate: ("forward", "activate"),
    SteerableLinear: ("forward", "steer", "contract", "coupling"),
    SteerableMLP: ("forward", "steer"),
    Messages: ("forward",),
    nn.ModuleList: (),
}
_ORIGINALS = {kind: [getattr(kind, name) for name in names] for kind, names in _METHODS.items()}


class _Record:
    """One module's type, settings and children."""

    def __init__(self, module: nn.Module, inner: bool) -> None:
        self.module = module
        self.kind = type(module)
        public = {name: value for name, value in vars(module).items() if name[0] != "_"}
        self.settings = {
            name: value for name, value in public.items() if name not in ("training", "stand_in")
        }
        # The outermost module's hooks fire anyway.
        watched = {
            **self.settings,
            **{name: {} for name in _HOOKS if inner},
            "_modules": dict(module._modules),
        }
        self.read = itemgetter("_modules", *watched)
        self.expected = (watched["_modules"], *watched.values())
        self.methods = _METHODS[self.kind]
        self.has_bias = module._parameters.get("bias") is not None

    def holds(self) -> bool:
        state = self.module.__dict__
        return (
            type(self.module) is self.kind
            and self.read(state) == self.expected
            and state.keys().isdisjoint(self.methods)
            and (state["_parameters"].get("bias") is not None) == self.has_bias
        )


def is_known(module: nn.Module) -> bool:
    """Of exactly our types, with activations that have a name."""
    if type(module) is Gate and not (
        module.scalar_activation == "silu" and isinstance(module.activation, str)
    ):
        return False
    return type(module) in _METHODS and all(map(is_known, module.children()))


def _is_observed() -> bool:
    """By hooks on all modules, or by a transform that cannot see through a hand-written
    gradient.
    """
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    return transformed or torch.jit.is_tracing() or any(_GLOBAL_HOOKS)


class StandIn:
    """Takes the place of one `replaceable` method, for as long as the module and its `parts` are
    unchanged.
    """

    name: str
    method: str
    _agrees: ClassVar[dict[tuple, bool]] = {}

    def __init__(self, module: nn.Module, parts: list[nn.Module] | None = None) -> None:
        self._records = [_Record(module, inner=False)]
        for part in module.children() if parts is None else parts:
            self._records += [_Record(inner, inner=True) for inner in part.modules()]
        self._first = next(r.module for r in self._records if isinstance(r.module, SteerableLinear))
        self._kinds = list({record.kind for record in self._records})
        self._signature = self.name, *(repr(r.settings) for r in self._records)
        self._tried: dict[tuple, bool] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tried": {}}

    def fits(self, module: nn.Module) -> bool:
        return (
            module is self._records[0].module
            and all(map(_Record.holds, self._records))
            and all(
                [getattr(kind, name) for name in _METHODS[kind]] == _ORIGINALS[kind]
                for kind in self._kinds
            )
            and not _is_observed()
        )

    def __call__(self, module: Any, x: Features, other: Any) -> Features | None:
        return (
            self.compute(module, x, other)
            if self.takes(x, other) and self.is_active(module)
            else None
        )

    def is_active(self, module: nn.Module) -> bool:
        if not self.fits(module):
            return False
        weight = self._first.weight
        place = weight.dtype, weight.device
        if place not in self._tried:
            if (self._signature, place) not in self._agrees:
                self._agrees[self._signature, place] = self._try(module, weight)
            self._tried[place] = self._agrees[self._signature, place]
        return self._tried[place]

    def _try(self, module: Any, weight: Tensor) -> bool:
        """One small comparison for each kind of module, which notices an edit to the source of
        `nn`.
        """
        if (
            weight.is_meta
            or weight.dtype not in (torch.float32, torch.float64)
            or not has_private_operators()
        ):
            return False
        with torch.no_grad(), full_precision(weight):
            x, other = self.sample(module, _sampler(weight))
            expected = self.as_written(module)(x, other)
            computed = self.compute(module, x, other)
        rounds = weight.is_cuda and torch.backends.cuda.matmul.allow_tf32
        tolerance = 1e-9 if weight.dtype == torch.float64 else 2e-2 if rounds else 2e-4
        for name, block in expected.items():
            if name not in computed or (computed[name] - block).norm() > tolerance * block.norm():
                message = (
                    f"the {self.name} kernel disagrees with {type(module).__name__}, which now "
                    "runs as written."
                )
                warnings.warn(message, stacklevel=2)
                return False
        return True

    def takes(self, x: Features, other: Any) -> bool:
        """Whether it can work on these arguments."""
        raise NotImplementedError

    def compute(self, module: Any, x: Features, other: Any) -> Features:
        raise NotImplementedError

    def as_written(self, module: Any) -> Callable[[Features, Any], Features]:
        return partial(getattr(type(module), self.method).__wrapped__, module)

    def sample(self, module: Any, random: Callable[..., Tensor]) -> tuple[Features, Any]:
        """Arguments that it takes."""
        raise NotImplementedError


def _sampler(like: Tensor) -> Callable[..., Tensor]:
    generator = torch.Generator("cpu").manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, device="cpu").to(like)
