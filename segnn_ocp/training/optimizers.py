"""The optimisers that a config can name."""

import inspect

import torch

from .soap import SOAP


def optimizer_classes() -> dict[str, type]:
    of_torch = {
        name: member for name, member in vars(torch.optim).items() if inspect.isclass(member)
    }
    del of_torch["Optimizer"]
    return {**of_torch, "SOAP": SOAP}
