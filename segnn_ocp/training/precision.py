"""The arithmetic of a pass: float32, TF32, or rounded matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Precision:
    def __init__(self, device: torch.device, amp: bool, tf32: bool) -> None:
        self.device = device
        self.amp = amp
        self.tf32 = tf32
        # bfloat16 needs no loss scaling, and works on CPUs. Older GPUs keep fairchem's float16.
        self.bfloat16 = amp and (
            device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
        )

    @contextmanager
    def forward(self, fast: bool) -> Iterator[None]:
        dtype = torch.bfloat16 if self.bfloat16 else torch.float16
        with (
            torch.autocast(
                self.device.type, dtype if self.amp else None, enabled=self.amp and fast
            ),
            self.products(fast),
        ):
            yield

    @contextmanager
    def products(self, fast: bool) -> Iterator[None]:
        before = torch.backends.cuda.matmul.allow_tf32
        if self.tf32 and fast:
            torch.backends.cuda.matmul.allow_tf32 = True
        try:
            yield
        finally:
            if self.tf32:
                torch.backends.cuda.matmul.allow_tf32 = before
