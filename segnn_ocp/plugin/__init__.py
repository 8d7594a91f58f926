"""Importing this registers the `segnn` model and trainer and the `is2re` data format with fairchem.

The names exported here are what an adapter builds on; see docs/adapters.md.
"""

from .compat import registry  # first: it makes fairchem importable

# isort: split
from ..atoms.model import AtomsSEGNN
from ..tasks import DatasetOptions, StructureDataset, TaskDataset
from ..tasks.is2re import Is2reDataset
from .trainer import SEGNNTrainer

__all__ = ["DatasetOptions", "StructureDataset", "TaskDataset", "registry"]

registry.register_model("segnn")(AtomsSEGNN)
registry.register_trainer("segnn")(SEGNNTrainer)
registry.register_dataset("is2re")(Is2reDataset)
