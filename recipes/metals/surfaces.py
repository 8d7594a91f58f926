"""The data as `screen` sees them: bare surfaces, their candidates for each adsorbate, and the known
energies.
"""

import csv
import gzip
import io
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from segnn_ocp.catalysis import Molecule, Site, Surface, molecule_named, poses
from segnn_ocp.catalysis.placing import place
from segnn_ocp.catalysis.symmetry import equivalent_sites
from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.structure import ADSORBATE, Structure

HELD_OUT_STEPS = 4  # one stepped surface in so many
_SAME_SITE = 0.8  # Å sideways


class Label(NamedTuple):
    energy: float
    # as energies.csv names it, which may be "", or the position of the binding atom
    site: str | np.ndarray


class Group(NamedTuple):
    """One adsorbate on one surface."""

    molecule: Molecule
    positions: np.ndarray  # [candidates, atoms, 3], the binding atom first
    energies: np.ndarray  # [labels]
    fits: np.ndarray  # [labels, candidates], whether that energy may be that candidate's
    is_named: np.ndarray  # [labels]


@dataclass
class LabelledSurface:
    slab: Structure
    labels: dict[str, list[Label]] = field(default_factory=dict)
    is_close_packed: bool = True

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.slab)

    @cached_property
    def classes(self) -> list[list[Site]]:
        return equivalent_sites(self.surface, self.surface.sites())

    @cached_property
    def groups(self) -> list[Group]:
        groups = (self._group(molecule_named(name), labels) for name, labels in self.labels.items())
        return [group for group in groups if len(group.energies)]

    def _group(self, molecule: Molecule, labels: list[Label]) -> Group:
        (pose,) = poses(molecule)
        positions = place(
            self.surface, [sites[0] for sites in self.classes], molecule, pose, {}, None
        )
        order = np.roll(np.arange(len(molecule.numbers)), -pose.binding_atom)
        fits = np.array(
            [[self._fits(label.site, sites) for sites in self.classes] for label in labels]
        )
        is_named = fits.any(1)
        energies = np.array([label.energy for label in labels])
        if self.is_close_packed:
            fits[~is_named] = True
        else:  # these have many sites, and each energy says where it lies
            positions = positions[fits.any(0)]
            energies = energies[is_named]
            fits = fits[is_named][:, fits.any(0)]
            is_named = is_named[is_named]
        molecule = molecule._replace(
            numbers=molecule.numbers[order], positions=molecule.positions[order]
        )
        return Group(molecule, positions[:, order], energies, fits, is_named)

    def _fits(self, named: str | np.ndarray, sites: list[Site]) -> bool:
        if isinstance(named, np.ndarray):
            offsets = wrap_offsets(self.slab, named - np.array([site.centre for site in sites]))
            heights = offsets @ sites[0].normal
            return bool(
                (
                    np.linalg.norm(offsets - np.outer(heights, sites[0].normal), axis=1)
                    < _SAME_SITE
                ).any()
            )
        if not named:
            return False
        kind, elements, *below = named.split("|")
        kinds = (
            (below[0].lower(), "hollow")
            if kind.startswith("hollow")
            else (kind.removesuffix("-tilt"),)
        )
        site_elements = sorted(chemical_symbols[z] for z in self.slab.numbers[list(sites[0].atoms)])
        return sites[0].kind in kinds and site_elements == sorted(elements.split("_"))


def read_frames(path: Path) -> list[Atoms]:
    """ASE reads a compressed file far more slowly than its text."""
    return ase.io.read(
        io.StringIO(gzip.decompress(path.read_bytes()).decode()), ":", format="extxyz"
    )


def read_energies(folder: Path) -> list[dict[str, str]]:
    with gzip.open(folder / "energies.csv.gz", "rt") as file:
        return list(csv.DictReader(file))


def close_packed_surfaces(folder: Path, split: str) -> list[LabelledSurface]:
    guessed = {}
    if split == "train":
        for atoms in read_frames(folder / "sites_inferred.extxyz.gz"):
            guessed[
                atoms.info["surface"], atoms.info["adsorbate"], round(atoms.info["y_relaxed"], 4)
            ] = atoms.info["site"]
    labels: dict[str, dict[str, list[Label]]] = defaultdict(lambda: defaultdict(list))
    for row in read_energies(folder):
        energy = float(row["energy_eV"])
        site = row["site"] or guessed.get((row["surface"], row["adsorbate"], round(energy, 4)), "")
        labels[row["surface"]][row["adsorbate"]].append(Label(energy, site))
    slabs = read_frames(folder / f"slabs_{split}.extxyz.gz")
    return [
        LabelledSurface(Structure.from_atoms(atoms, id=atoms.info["id"]), labels[atoms.info["id"]])
        for atoms in slabs
        if atoms.info["id"] in labels
    ]


def stepped_surfaces(folder: Path, split: str) -> list[LabelledSurface]:
    """These data hold only relaxed systems, so a surface is the median of its records."""
    records = defaultdict(list)
    for atoms in read_frames(folder / "steps.extxyz.gz"):
        records[atoms.info["surface"]].append(atoms)
    # by facet, so that each facet is in both splits
    names = sorted(records, key=lambda name: name.split("_")[::-1])
    held_out = names[1::HELD_OUT_STEPS]
    return [
        _stepped(name, records[name]) for name in names if (name in held_out) == (split == "val")
    ]


def _stepped(name: str, records: list[Atoms]) -> LabelledSurface:
    def layout(atoms: Atoms) -> bytes:
        return (
            atoms.numbers[atoms.get_tags() != ADSORBATE].tobytes()
            + atoms.cell.array.round(1).tobytes()
        )

    layouts = [layout(atoms) for atoms in records]
    records = [
        atoms
        for atoms, its_layout in zip(records, layouts, strict=True)
        if its_layout == max(layouts, key=layouts.count)
    ]
    supports = [atoms[atoms.get_tags() != ADSORBATE] for atoms in records]
    slab = Structure.from_atoms(
        Atoms(
            supports[0].numbers, supports[0].positions, cell=supports[0].cell, pbc=supports[0].pbc
        ),
        id=name,
    )
    slab.positions += np.median(
        [wrap_offsets(slab, atoms.positions - slab.positions) for atoms in supports], axis=0
    )
    labels = defaultdict(list)
    for atoms in records:
        molecule = molecule_named(atoms.info["adsorbate"])
        element = molecule.numbers[poses(molecule)[0].binding_atom]
        position = atoms.positions[(atoms.get_tags() == ADSORBATE) & (atoms.numbers == element)][0]
        labels[molecule.name].append(Label(float(atoms.info["y_relaxed"]), position))
    return LabelledSurface(slab, labels, is_close_packed=False)
