"""Keeping the first part of a network as it is, for fine-tuning."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from ..errors import UserError
from ..models.periodic_table import ElementProperties
from ..nn import SEGNN


def freeze(model: nn.Module, layers: int | None) -> list[nn.Parameter]:
    """The embeddings and the first `layers` layers. Returns their parameters."""
    if layers is None:
        return []
    networks = [module for module in model.modules() if isinstance(module, SEGNN)]
    if len(networks) != 1 or layers > len(networks[0].layers):
        raise UserError(
            f"optim.freeze_layers needs a model with one SEGNN of at least {layers} layers."
        )
    tables = [
        module for module in model.modules() if isinstance(module, nn.Embedding | ElementProperties)
    ]
    parts = [
        *tables,
        networks[0].embedding,
        *networks[0].layers[:layers],
        *networks[0].norms[:layers],
    ]
    return [parameter for part in parts for parameter in part.requires_grad_(False).parameters()]


@contextmanager
def thawed(parameters: list[nn.Parameter]) -> Iterator[None]:
    for parameter in parameters:
        parameter.requires_grad_(True)
    yield
    for parameter in parameters:
        parameter.requires_grad_(False)
