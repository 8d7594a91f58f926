"""What an adapter builds on: the data set interface, the loader, and the tasks on atomic
structures.
"""

from .dataset import DatasetOptions, TaskDataset
from .structures import StructureDataset

__all__ = ["DatasetOptions", "StructureDataset", "TaskDataset"]
