"""A model's errors on some samples, outside any host's loop. No other rank takes part."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .scaling import LabelScaling


class BatchErrors(NamedTuple):
    indices: list[int]
    outputs: dict[str, Tensor]  # the model's, still normalised
    errors: np.ndarray  # the labels less the predictions


@torch.no_grad()
def batch_errors(
    model: nn.Module,
    scaling: LabelScaling,
    dataset: Any,
    sample: list[int],
    target: str,
    batch_size: int,
    **options: bool,
) -> Iterator[BatchErrors]:
    """`options` go to the model, which is left in evaluation mode."""
    model.eval()
    device = next(model.parameters()).device
    for first in range(0, len(sample), batch_size):
        indices = sample[first : first + batch_size]
        batch = dataset.load_batch(indices, None).to(device)
        outputs = model(batch, **options)
        errors = batch[target].view(-1) - scaling.in_label_units(target, outputs[target], batch)
        yield BatchErrors(indices, outputs, errors.cpu().numpy())
