"""A plain message for a batch that does not fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from ..errors import UserError


@contextmanager
def explaining_memory(batch: Callable[[], str], remedy: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not (
            isinstance(error, torch.cuda.OutOfMemoryError | MemoryError)
            or "can't allocate memory" in str(error)
        ):
            raise
        raise UserError(f"out of memory on {batch()}.\n{remedy}") from error
