"""What seating has found in each structure of a batch."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ..tensors import Batch
from .graph import are_seated, contacts
from .molecules import kind_of

_BESIDE = 0.6  # Å; a top site and a bridge are about 1.4 Å apart
_BURIED = 1.7  # Å below the usual height of a bond, which is beneath the top layer


@dataclass
class Seated:
    kinds: list[str] = field(default_factory=list)  # of its molecules, as `kind_of` names them
    site_elements: list[set[int]] = field(default_factory=list)  # atomic numbers, for each
    any_off_site: bool = False
    most_atoms: int = 0  # of one molecule


def seated_molecules(batch: Batch) -> list[Seated]:
    batch = batch.to("cpu")
    numbers = batch.node_numbers.numpy()
    systems = batch.node_systems.numpy()
    depths = batch.depths.numpy()
    is_off_site = ((batch.misses > _BESIDE) | (batch.lifts > _BURIED)).numpy()
    order = batch.anchors.numpy().argsort(kind="stable")
    starts = np.searchsorted(batch.anchors.numpy()[order], np.arange(len(order) + 1))
    is_contact = contacts(batch, batch.edge_vectors())
    site_elements = defaultdict(set)
    for atom, seat in zip(
        batch.senders[is_contact].tolist(), batch.receivers[is_contact].tolist(), strict=True
    ):
        site_elements[seat].add(int(numbers[atom]))
    reports = [Seated() for _ in range(batch.system_count)]
    for anchor in np.flatnonzero(are_seated(batch).numpy()):
        atoms = order[starts[anchor] : starts[anchor + 1]]
        report = reports[systems[anchor]]
        report.kinds.append(kind_of(numbers[atoms], depths[atoms]))
        report.site_elements.append(site_elements[anchor])
        report.any_off_site |= bool(is_off_site[anchor])
        report.most_atoms = max(report.most_atoms, len(atoms))
    return reports
