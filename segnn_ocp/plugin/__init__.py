"""Importing this registers the `segnn` model and trainer and the data formats with fairchem.

The names exported here are what an adapter builds on; see docs/adapters.md.
"""

from .compat import registry  # first: it makes fairchem importable

# isort: split
from ..models.atoms import AtomsSEGNN
from ..models.loading import MODEL_TABLES
from ..tasks import DatasetOptions, StructureDataset, TaskDataset
from ..tasks.is2re import Is2reDataset
from ..tasks.properties import PropertiesDataset
from ..tasks.s2ef import S2efDataset
from .trainer import SEGNNTrainer

__all__ = [
    "AtomsSEGNN",
    "DatasetOptions",
    "SEGNNTrainer",
    "StructureDataset",
    "TaskDataset",
    "registry",
]

registry.register_model("segnn")(AtomsSEGNN)
registry.register_trainer("segnn")(SEGNNTrainer)
registry.register_dataset("is2re")(Is2reDataset)
registry.register_dataset("s2ef")(S2efDataset)
registry.register_dataset("structures")(PropertiesDataset)
MODEL_TABLES.append(registry.mapping["model_name_mapping"])
