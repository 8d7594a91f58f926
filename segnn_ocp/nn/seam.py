"""The one place where faster code may come in.

Without `offer`, everything runs as it is written here.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import nn

from ..network_hooks import ON_NEW_NETWORK

Method = TypeVar("Method", bound=Callable)


def offer(network: nn.Module, edge_frames: bool, compile: bool = False) -> None:
    """Let the kernels set `stand_in` on the modules that they know. `compile` has no effect."""
    for hook in ON_NEW_NETWORK:
        hook(network, edge_frames)


def replaceable(method: Method) -> Method:
    """Marks a method whose result a kernel may supply.

    It declines, with None, once the module is changed or hooked.
    """

    @wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self.stand_in is not None and not kwargs and not torch.compiler.is_compiling():
            result = self.stand_in(self, *args)
            if result is not None:
                return result
        return method(self, *args, **kwargs)

    return cast(Method, call)
