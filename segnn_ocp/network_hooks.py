"""Where `nn` and `kernels` meet, so that `nn` needs to know nothing of `kernels`.

The package's `__init__` adds the one hook. Without it, every network runs as it is written.
"""

from collections.abc import Callable
from typing import Any

# Each gets a newly built module, and whether its messages may be taken over too.
ON_NEW_NETWORK: list[Callable[[Any, bool], None]] = []
