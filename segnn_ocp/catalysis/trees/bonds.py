"""Telling molecules apart by their bonds, as ethanol from dimethyl ether."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...structures.groups import linked_groups
from ...structures.roles.chemistry import Contacts
from ...structures.structure import Structure, formula_of


class Species(NamedTuple):
    formula: str
    # The same for the same bonds, however the atoms are ordered. None if they are in several
    # pieces, as after a dissociation, or if only the formula is known.
    bonds: int | None = None
    pieces: tuple["Species", ...] = ()  # if there are several


def species_of(structure: Structure, atoms: np.ndarray | None = None) -> Species:
    """Of the atoms that this mask or these indices select, or of all."""
    if atoms is not None:
        numbers, positions = structure.numbers[atoms], structure.positions[atoms]
        structure = replace(structure, numbers=numbers, positions=positions)
    contacts = Contacts(structure)
    links = np.stack([contacts.i, contacts.j], axis=1)[contacts.bonded].tolist()
    formula = formula_of(structure.numbers)
    if len(groups := linked_groups(contacts.count, links)) > 1:
        pieces = (species_of(structure, np.array(group)) for group in groups)
        return Species(formula, pieces=tuple(sorted(pieces, key=str)))
    partners: list[list[int]] = [[] for _ in structure.numbers]
    for atom, partner in links:
        partners[atom].append(partner)
    # Each round, an atom's label takes in those of its partners (Weisfeiler and Leman's way).
    labels = structure.numbers.tolist()
    for _ in labels:
        kinds = len(set(labels))
        labels = [
            hash((label, *sorted(labels[other] for other in others)))
            for label, others in zip(labels, partners, strict=True)
        ]
        if len(set(labels)) == kinds:
            break
    return Species(formula, hash(tuple(sorted(labels))))
