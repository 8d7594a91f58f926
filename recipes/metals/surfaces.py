"""The close-packed alloys, whose energies may name no site: every distinct site is a candidate."""

import csv
import gzip
import io
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.formula import Formula

from segnn_ocp.catalysis import Site, Surface, molecule_named, poses
from segnn_ocp.catalysis.placing import place, with_molecule
from segnn_ocp.catalysis.symmetry import equivalent_sites
from segnn_ocp.structures.structure import Structure

EARLY_METALS = tuple(Formula("ScYLaTiZrHfVNbTaCrMoWMnTcRe"))
MAIN_GROUP_METALS = tuple(Formula("ZnCdHgAlGaInTlSnPbBi"))  # and the three that act like them


class Label(NamedTuple):
    energy: float
    site: str  # as energies.csv names it, which may be ""


@dataclass
class AlloySurface:
    slab: Structure
    labels: dict[str, list[Label]]  # by adsorbate

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self.slab)

    @cached_property
    def sites(self) -> list[Site]:
        """One of each class, as `screen` has them."""
        return [sites[0] for sites in equivalent_sites(self._surface, self._surface.sites())]

    def on_each_site(self, adsorbate: str, slab: Structure | None = None) -> list[Structure]:
        """`slab` may be this one with further layers below."""
        molecule = molecule_named(adsorbate)
        placed = place(self._surface, self.sites, molecule, poses(molecule)[0], {}, None)
        return [with_molecule(slab or self.slab, molecule, positions) for positions in placed]

    def elements_of(self, site: Site) -> list[str]:
        return sorted(chemical_symbols[z] for z in self.slab.numbers[list(site.atoms)])

    def has_axis(self, site: Site) -> bool:
        """Whether it is the top of an atom of a pure metal, or of B in A3B."""
        numbers = self.slab.numbers
        return site.kind == "top" and (numbers == numbers[site.atoms[0]]).mean() in (0.25, 1)

    def fits(self, label: Label) -> np.ndarray:
        """The mask of the sites that its name describes."""
        if not label.site:
            return np.zeros(len(self.sites), bool)
        kind, elements, *below = label.site.split("|")
        kinds = [kind.removesuffix("-tilt")]
        if kind.startswith("hollow"):
            kinds = [below[0].lower(), "hollow"]
        wanted = sorted(elements.split("_"))
        return np.array([s.kind in kinds and self.elements_of(s) == wanted for s in self.sites])


def read_frames(path: Path) -> list[Atoms]:
    """ASE reads a compressed file far more slowly than its text."""
    return ase.io.read(
        io.StringIO(gzip.decompress(path.read_bytes()).decode()), ":", format="extxyz"
    )


def read_energies(data: Path) -> list[dict[str, str]]:
    with gzip.open(data / "metals/energies.csv.gz", "rt") as file:
        return list(csv.DictReader(file))


def alloy_surfaces(data: Path, split: str) -> list[AlloySurface]:
    guessed = {}
    if split == "train":
        for atoms in read_frames(data / "metals/sites_inferred.extxyz.gz"):
            info = atoms.info
            guessed[info["surface"], info["adsorbate"], round(info["y_relaxed"], 4)] = info["site"]
    labels: dict[str, dict[str, list[Label]]] = defaultdict(lambda: defaultdict(list))
    for row in read_energies(data):
        energy = float(row["energy_eV"])
        site = row["site"] or guessed.get((row["surface"], row["adsorbate"], round(energy, 4)), "")
        labels[row["surface"]][row["adsorbate"]].append(Label(energy, site))
    return [
        AlloySurface(Structure.from_atoms(atoms, id=atoms.info["id"]), labels[atoms.info["id"]])
        for atoms in read_frames(data / f"metals/slabs_{split}.extxyz.gz")
        if atoms.info["id"] in labels
    ]
