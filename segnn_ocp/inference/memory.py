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
        is_memory_error = isinstance(error, torch.cuda.OutOfMemoryError | MemoryError)
        if not is_memory_error and "can't allocate memory" not in str(error):
            raise
        raise UserError(f"out of memory on {batch()}.\n{remedy}") from error
