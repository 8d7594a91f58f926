"""A sample is one support: the graph of its seats, and all the energies that are known on it.

The network sees each seat once, however many kinds of molecule are tried on it.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols

from segnn_ocp.catalysis import molecule_named, poses
from segnn_ocp.structures.batch import Batch, InputRule, collate
from segnn_ocp.structures.seats.edges import Edges
from segnn_ocp.structures.seats.graph import are_seated
from segnn_ocp.structures.seats.molecules import kind_of, molecules_of
from segnn_ocp.structures.seats.report import seated_molecules
from segnn_ocp.structures.structure import Structure

from .sources import ADSORBATES, AUXILIARY, SOURCES, Record
from .surfaces import EARLY_METALS, MAIN_GROUP_METALS, AlloySurface
from .variations import thickened

ALLOYS = "alloys"  # as the name of a source
UPRIGHT = "upright"
ON_SCALE = "on scale"  # stands for all sources that set the scale of an adsorbate
# On top of an atom these lean. Many of the alloys' relaxations stayed upright, on a saddle point.
LEANING = ("OH", "SH")
# The least that it lies above the minimum, in eV. The data alone do not tell the two apart. On late
# metals it is 0.2 to 0.6 eV, and it grows as the bond gets more covalent.
_LOWEST_SADDLES = dict.fromkeys(EARLY_METALS, 0.0) | dict.fromkeys(MAIN_GROUP_METALS, 0.45)
_LOWEST_SADDLE_ON_LATE_METALS = 0.2

Constant = tuple[str, str, str]  # a source, an adsorbate and a baseline


class System(NamedTuple):
    """Molecules on seats, whose summed energy may have a label."""

    structure: int  # in the sample's graph; the molecules take its seats
    adsorbates: list[str]
    constants: list[Constant | None]  # None for the alloys
    label: float = np.nan
    weight: float = 0.0
    # The system with one such molecule alone. Only the difference from that is then learned, since
    # functionals agree on it far better than on the energy of a site.
    alone: int | None = None


class Group(NamedTuple):
    """The energies of one adsorbate on an alloy, each of which belongs to one of some systems."""

    systems: slice
    energies: np.ndarray  # [labels]
    fits: np.ndarray  # [labels, systems], whether that energy may be that system's
    is_named: np.ndarray  # [labels]
    is_upright: np.ndarray  # [systems], a saddle point


@dataclass
class Sample:
    source: str
    example: Structure  # with a label, for the trainer's statistics
    graphs: list[Batch]  # of the same seats, on slabs of different thickness
    systems: list[System] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)


@cache
def atoms_of(adsorbate: str) -> tuple[np.ndarray, np.ndarray]:
    """Their atomic numbers, and their depths below the anchor, when it stands upright."""
    molecule = molecule_named(adsorbate)
    (pose,) = poses(molecule)
    positions = torch.tensor(np.vstack([pose.positions, [0, 0, -2]]))  # on one atom of platinum
    numbers = torch.tensor([*molecule.numbers, 78])
    senders, receivers = (1 - torch.eye(len(numbers))).nonzero().T
    edges = Edges(senders, receivers, positions[senders] - positions[receivers], len(numbers))
    return molecule.numbers, molecules_of(numbers, numbers != 78, edges).depths[:-1].numpy()


@cache
def adsorbates_by_kind() -> dict[str, str]:
    return {kind_of(*atoms_of(adsorbate)): adsorbate for adsorbate in ADSORBATES}


def alloy_sample(surface: AlloySurface, rule: InputRule, with_thicker: bool) -> Sample:
    slabs = [surface.slab, thickened(surface.slab, 2)] if with_thicker else [surface.slab]
    graphs = [collate(surface.on_each_site("O", s), rule, share_supports=True) for s in slabs]
    adsorbate = sorted(surface.labels)[len(surface.slab.id) % len(surface.labels)]
    lowest = min(label.energy for label in surface.labels[adsorbate])
    sample = Sample(ALLOYS, replace(surface.on_each_site(adsorbate)[0], label=lowest), graphs)
    for adsorbate, labels in surface.labels.items():
        systems = [System(site, [adsorbate], [None]) for site in range(len(surface.sites))]
        if adsorbate in LEANING:
            systems += [
                System(number, [adsorbate], [(UPRIGHT, adsorbate, surface.elements_of(site)[0])])
                for number, site in enumerate(surface.sites)
                if site.kind == "top"
            ]
        fits = np.array([surface.fits(label) for label in labels])
        fits = fits[:, [system.structure for system in systems]]
        is_named = fits.any(1)
        fits[~is_named] = True
        if adsorbate in LEANING:  # a threefold axis leaves a relaxation no direction to lean in
            fits[:, [k for k, site in enumerate(surface.sites) if surface.has_axis(site)]] = False
        first = len(sample.systems)
        sample.systems += systems
        energies = np.array([label.energy for label in labels])
        is_upright = np.arange(len(systems)) >= len(surface.sites)
        rows = slice(first, len(sample.systems))
        sample.groups.append(Group(rows, energies, fits, is_named, is_upright))
    return sample


def sample_of(records: list[Record], rule: InputRule) -> Sample:
    """A record whose molecules have fallen apart, or lie on no site, gets no system."""
    graph = collate([record.structure for record in records], rule, share_supports=True)
    source = records[0].source
    sample = Sample(source, records[0].structure, [graph])
    series = []
    for number, (record, seated) in enumerate(zip(records, seated_molecules(graph), strict=True)):
        adsorbates = [adsorbates_by_kind().get(kind, "") for kind in seated.kinds]
        if set(adsorbates) != set(record.adsorbates) or seated.any_off_site:
            continue
        constants: list[Constant | None] = [
            (ON_SCALE if name in SOURCES[source].on_scale else source, name, record.baseline)
            for name in adsorbates
        ]
        weight = SOURCES[source].weight / len(adsorbates) ** 0.5
        sample.systems.append(System(number, adsorbates, constants, record.energy, weight))
        series.append(record.series)
    alone = {name: k for k, name in enumerate(series) if len(sample.systems[k].adsorbates) == 1}
    for k, system in enumerate(sample.systems):
        if series[k] and len(system.adsorbates) > 1:
            sample.systems[k] = system._replace(alone=alone.get(series[k]))
        elif series[k]:
            sample.systems[k] = system._replace(weight=1.0)
    return sample


def first_guesses(
    samples: list[Sample], lowest: dict[tuple[str, str], float]
) -> dict[Constant, float]:
    """Of the constants. `lowest` has the energies on pure metals, by metal and adsorbate."""
    guesses = {}
    differences = defaultdict(list)
    for sample in samples:
        metal = chemical_symbols[np.bincount(sample.example.numbers).argmax()]
        for system in sample.systems:
            for constant in filter(None, system.constants):
                source, adsorbate, baseline = constant
                guesses[constant] = 0.0
                if source == UPRIGHT:
                    guesses[constant] = _LOWEST_SADDLES.get(baseline, _LOWEST_SADDLE_ON_LATE_METALS)
                elif (
                    source != ON_SCALE
                    and SOURCES[source].gases is None
                    and len(system.adsorbates) == 1
                ):
                    like = "S" if adsorbate in AUXILIARY else adsorbate
                    differences[constant].append(system.label - lowest.get((metal, like), np.nan))
    for constant, values in differences.items():
        if np.isfinite(values).any():  # most sources also have sites that are not the best
            guesses[constant] = float(np.nanquantile(values, 0.35))
    return dict(sorted(guesses.items()))


class Molecules(NamedTuple):
    """Those of all systems of a sample, as arrays."""

    seats: np.ndarray  # [molecules], a node
    adsorbates: np.ndarray  # [molecules], in `ADSORBATES`
    constants: np.ndarray  # [molecules], 0 for none
    systems: np.ndarray  # [molecules]
    pair_edges: np.ndarray  # [pairs], an edge between two seats
    pair_senders: np.ndarray  # [pairs], a molecule
    pair_receivers: np.ndarray


def molecules_on(graph: Batch, systems: list[System], numbers: dict[Constant, int]) -> Molecules:
    is_seat = are_seated(graph).numpy()
    structures = graph.node_systems.numpy()
    senders = graph.senders.numpy()
    receivers = graph.receivers.numpy()
    seat_edges = np.flatnonzero(is_seat[senders])
    molecules: list[tuple[int, ...]] = []
    pairs: list[tuple[int, ...]] = []
    for number, system in enumerate(systems):
        seats = np.flatnonzero(is_seat & (structures == system.structure)).tolist()
        rows = {seat: len(molecules) + k for k, seat in enumerate(seats)}
        for seat, name, constant in zip(seats, system.adsorbates, system.constants, strict=True):
            row = numbers[constant] if constant else 0
            molecules.append((seat, ADSORBATES.index(name), row, number))
        for edge in seat_edges[structures[receivers[seat_edges]] == system.structure]:
            pairs.append((edge, rows[senders[edge]], rows[receivers[edge]]))
    return Molecules(*np.reshape(molecules, (-1, 4)).T, *np.array(pairs, int).reshape(-1, 3).T)
