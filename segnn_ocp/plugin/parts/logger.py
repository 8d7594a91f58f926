"""Training curves for fairchem's logger."""

from typing import Any

from fairchem.core.common.logger import TensorboardLogger


class SparseLogger:
    """Passes training scalars to fairchem's logger only as often as they are averaged."""

    def __init__(self, logger: Any, every: int) -> None:
        self.logger = logger
        self.every = every

    def log(self, values: dict[str, Any], step: int, split: str = "") -> None:
        if split != "train" or step % self.every == 0:
            self.logger.log(values, step=step, split=split)

    def close(self) -> None:
        if isinstance(self.logger, TensorboardLogger):
            self.logger.writer.close()
