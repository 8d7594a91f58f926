"""Digests that tell whether a run still has the data that it began with."""

import hashlib

from .labelled import LabelledData, evenly_spaced

STATISTICS_SAMPLES = 5_000


def label_fingerprint(dataset: LabelledData, targets: list[str]) -> str:
    """As checkpoints of version 1 hold it."""
    indices = dataset.selected()
    digest = hashlib.sha256(str(len(indices)).encode())
    for target in targets:
        labels = dataset.labels_of(target).labels(
            evenly_spaced(indices, STATISTICS_SAMPLES), target
        )
        digest.update(labels.astype("<f4").tobytes())
    return digest.hexdigest()


def data_fingerprint(dataset: LabelledData) -> str:
    """Of inputs and labels."""
    digest = hashlib.sha256(str(len(dataset.selected())).encode())
    for part in dataset.contents():
        digest.update(part)
    for target in dataset.options.targets or ():
        digest.update(
            dataset.labels_of(target)
            .labels(dataset.selected().tolist(), target)
            .astype("<f4")
            .tobytes()
        )
    return digest.hexdigest()
