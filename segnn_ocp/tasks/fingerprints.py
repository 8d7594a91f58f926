"""Digests that tell whether a run still has the data that it began with."""

import hashlib

from .dataset import TaskDataset, evenly_spaced

STATISTICS_SAMPLES = 5_000


def label_fingerprint(dataset: TaskDataset, targets: list[str]) -> str:
    """As checkpoints of version 1 hold it."""
    indices = dataset.selected()
    digest = hashlib.sha256(str(len(indices)).encode())
    for target in targets:
        digest.update(dataset.labels(evenly_spaced(indices, STATISTICS_SAMPLES), target).astype("<f4").tobytes())
    return digest.hexdigest()


def data_fingerprint(dataset: TaskDataset) -> str:
    """Of inputs and labels."""
    digest = hashlib.sha256(str(len(dataset.selected())).encode())
    for part in dataset.contents():
        digest.update(part)
    return digest.hexdigest()
