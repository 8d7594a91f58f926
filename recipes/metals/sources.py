"""The further sources, in which each energy belongs to one structure."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from segnn_ocp.inference.gases import References
from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.structure import ADSORBATE, Structure

from .surfaces import read_frames

OF_THE_ALLOYS = ("H", "C", "N", "O", "S", "CH", "CH2", "CH3", "NH", "OH", "SH", "H2O")
KNOWN = (*OF_THE_ALLOYS, "CO", "NO")
WITH_FEW_DATA = ("CHO", "COH", "COOH")
# Only their changes are known. They show the network what strain and a second layer do.
AUXILIARY = ("Cl", "F")
ADSORBATES = (*KNOWN, *WITH_FEW_DATA, *AUXILIARY)

# Training never has these surfaces, from any source, nor these pairs of host and second layer.
HELD_OUT = {"Pd@Ir_211", "Ru_211", "Ag_211", "Pd_100", "Ir_110", "Ni_110", "Cu_310", "Cu3Zn_100"}
HELD_OUT_PAIRS = {"CoPt", "PtRh", "PtW", "CuPd", "AuPd", "NiRh", "IrRu", "AgIr"}
_HELD_OUT_PATTERNS = "Pt_111_7sites"
_MOST_RECORDS = 32  # of a group
_RELAXATION = 0.8  # Å, the most by which two relaxations of one slab differ
_LOOK_WRONG = {("S", "Pt_111_4x4"), ("CO", "Ag_111_2x2"), ("NO", "Ag_111_1x1")}


class Source(NamedTuple):
    file: str
    weight: float  # of one energy in the loss, where one of the alloys has 1
    # Those of its references that are not the model's usual ones; None for atoms or a baseline.
    gases: tuple[str, ...] | None = ()
    # These adsorbates, which the alloys lack, are with BEEF-vdW. They set the model's scale.
    on_scale: tuple[str, ...] = ()


SOURCES = {
    "steps": Source("metals/steps", 2.0, on_scale=("CO",)),
    "strain_ligand": Source("surfaces/open/strain_ligand", 3.0, None),
    "strain_ligand_delta": Source("surfaces/open/strain_ligand_delta", 3.0, None),
    "coverage_O_NO_Pt": Source("surfaces/open/coverage_O_NO_Pt", 0.5, ("O2", "NO")),
    "coverage_xu_raw": Source("surfaces/open/coverage_xu_raw", 4.0, None),
    "coverage_hoffmann": Source("surfaces/open/coverage_hoffmann", 1.5, None, ("CO", "NO")),
    "cathub_co2r": Source("surfaces/open/cathub_co2r", 2.0, on_scale=("CO", *WITH_FEW_DATA)),
    "wwl_complex": Source("surfaces/open/wwl_complex", 1.5),
    "cheat_pure": Source("surfaces/open/cheat_pure", 5.0, ("CO", "NO")),
    "saa_N_aced": Source("surfaces/open/saa_N_aced", 2.0),
}


class Record(NamedTuple):
    structure: Structure  # its `id` is its surface's name, and its `label` the cell's energy in eV
    source: str
    adsorbates: list[str]
    # Energies share a constant if they have this in common, and their source and adsorbate.
    baseline: str
    series: str  # shared by those that differ only in their count of molecules, or else empty

    @property
    def energy(self) -> float:
        assert self.structure.label is not None
        return self.structure.label


def records_of(data: Path, source: str, split: str) -> list[list[Record]]:
    """In groups that share their support."""
    frames = [
        atoms
        for atoms in read_frames(data / f"{SOURCES[source].file}.extxyz.gz")
        if _is_usable(atoms) and _is_held_out(atoms.info) == (split == "val")
    ]
    if source == "coverage_xu_raw" and frames:
        _make_totals(frames, read_frames(data / f"{SOURCES['coverage_hoffmann'].file}.extxyz.gz"))
    groups = defaultdict(list)
    for number, alike in enumerate(_by_support(frames)):
        parts = -(-len(alike) // _MOST_RECORDS)
        for k, structure in enumerate(_on_one_support(alike, SOURCES[source])):
            info = alike[k].info
            series = f"{info['adsorbate']} {info['site']}" if "y_raw" in info else ""
            record = Record(structure, source, _adsorbates(info), info.get("baseline", ""), series)
            groups[number, info["adsorbate"] if series else k % parts].append(record)
    return list(groups.values())


def _by_support(frames: list[Atoms]) -> list[list[Atoms]]:
    """A source may shift or reorder the slab of one surface, which then counts as another."""
    by_name: dict[tuple, list[tuple[Structure, list[Atoms]]]] = defaultdict(list)
    for atoms in frames:
        support = _support_of(atoms)
        cell = atoms.cell.array.round(2) + 0.0
        groups = by_name[atoms.info["surface"], support.numbers.tobytes(), cell.tobytes()]
        for first, alike in groups:
            shifts = wrap_offsets(first, support.positions - first.positions)
            if np.linalg.norm(shifts, axis=1).max() < _RELAXATION:
                alike.append(atoms)
                break
        else:
            groups.append((support, [atoms]))
    return [alike for groups in by_name.values() for _, alike in groups]


def _support_of(atoms: Atoms) -> Structure:
    return Structure.from_atoms(atoms[atoms.get_tags() != ADSORBATE])


def _adsorbates(info: dict) -> list[str]:
    return info["adsorbate"].replace("F1", "F").split("+")


def _is_usable(atoms: Atoms) -> bool:
    info = atoms.info
    wanted = ADSORBATES if "y_delta" in info else (*KNOWN, *WITH_FEW_DATA)
    looks_wrong = (info["adsorbate"], info["surface"]) in _LOOK_WRONG and "y_raw" not in info
    return set(_adsorbates(info)).issubset(wanted) and not looks_wrong


def _is_held_out(info: dict) -> bool:
    if "ligand" in info:
        return "".join(sorted([info["host"], info["ligand"]])) in HELD_OUT_PAIRS
    name = info["surface"]
    return "_".join(name.split("_")[:2]) in HELD_OUT or name == _HELD_OUT_PATTERNS


def _label(atoms: Atoms, source: Source) -> float:
    """Relative to the model's gases where the source allows it, and else up to a constant."""
    info = atoms.info
    if "y_mamun_ref" in info:
        return float(info["y_mamun_ref"])
    gases = source.gases
    if gases is None:
        gases = tuple(set(source.on_scale) & {info["adsorbate"]})
    shift = References(gases).shift(atoms.numbers[atoms.get_tags() == ADSORBATE])
    return float(info.get("y_relaxed", info.get("y_delta"))) - shift


def _make_totals(frames: list[Atoms], others: list[Atoms]) -> None:
    """`y_raw` keeps the energy of all gas atoms but one, which the source does not give.

    We take the one with which a full monolayer costs as much as in the `others`.
    """
    # For each atom, of going from a quarter to a full monolayer:
    costs: dict[tuple[str, str], float] = defaultdict(float)
    for info in (atoms.info for atoms in others):
        sign = {1.0: 1, 0.25: -1}.get(info["coverage"], 0)
        costs[info["adsorbate"], info["surface"].split("_")[0]] += sign * info["y_relaxed"]
    raw = {
        (info["adsorbate"], info["surface"].split("_")[0], info["n_adsorbates"]): info["y_raw"]
        for info in (atoms.info for atoms in frames)
        if info["site"] == "fcc"
    }
    estimates = defaultdict(list)
    for (element, metal), cost in costs.items():
        if (element, metal, 4) in raw and (element, metal, 1) in raw:
            full = raw[element, metal, 4]
            estimates[element].append((full - 4 * (raw[element, metal, 1] + cost)) / 3)
    for info in (atoms.info for atoms in frames):
        gas_atom = np.median(estimates[info["adsorbate"]])
        info["y_relaxed"] = info["y_raw"] - (info["n_adsorbates"] - 1) * gas_atom


def _on_one_support(frames: list[Atoms], source: Source) -> Iterator[Structure]:
    """A support that has relaxed under its adsorbate gives the answer away, so all get the median.

    Each adsorbate moves along with the atoms nearest to it.
    """
    supports = list(map(_support_of, frames))
    first = supports[0]
    shifts = np.array([wrap_offsets(first, s.positions - first.positions) for s in supports])
    median = np.median(shifts, axis=0)
    for atoms, support, shift in zip(frames, supports, shifts, strict=True):
        adsorbate = atoms[atoms.get_tags() == ADSORBATE]
        offsets = (adsorbate.positions[:, None] - support.positions).reshape(-1, 3)
        distances = np.linalg.norm(wrap_offsets(first, offsets), axis=1)
        distances = distances.reshape(len(adsorbate), -1).min(0)
        move = (median - shift)[distances < distances.min() + 0.4].mean(0)
        counts = len(first.numbers), len(adsorbate)
        yield replace(
            first,
            numbers=np.concatenate([first.numbers, adsorbate.numbers]),
            positions=np.concatenate([first.positions + median, adsorbate.positions + move]),
            tags=np.repeat([0, ADSORBATE], counts),
            fixed=np.zeros(sum(counts), bool),
            constraints=(),
            id=atoms.info["surface"],
            label=_label(atoms, source),
        )
