"""Roles on supports that hold non-metals, with a bare slab at hand or without one."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc111, molecule

import segnn_ocp
from segnn_ocp import SEGNNCalculator, UserError
from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.data.sources import chosen_adsorbate
from segnn_ocp.structures.roles import with_roles
from segnn_ocp.structures.structure import Structure
from tests.structures.test_roles import OH, UNCLEAR, platinum, put, rocksalt, single_atom_catalyst
from tests.support import TINY, energies

pytestmark = [
    pytest.mark.usefixtures("_cases"),
    pytest.mark.filterwarnings("ignore:.*never occurred in training"),
]


def read(name):
    return ase.io.read(f"surfaces/{name}.vasp")


def adsorbate(atoms, named=None, slab=None):
    structure = with_roles(Structure.from_atoms(atoms), "geometry", chosen_adsorbate(named, slab))
    return np.flatnonzero(structure.tags == 2).tolist()


def last(atoms, count):
    return list(range(len(atoms) - count, len(atoms)))


@pytest.mark.parametrize(
    ("name", "formula", "count", "bare", "asks"),
    [
        ("mxene_H", "H", 1, "mxene_bare", True),
        ("mxene_CO", "CO", 2, "mxene_bare", False),
        ("mof_H2", "H2", 2, "mof_empty", False),
        ("n_doped_mgo_CO", "CO", 2, None, True),
        ("feo_on_pt_CO", "CO", 2, None, False),
        ("fen4_OH", "OH", 2, None, False),
    ],
)
def test_lattice_atoms_never_become_the_adsorbate(name, formula, count, bare, asks):
    atoms = read(name)
    if asks:
        with pytest.raises(UserError, match="which atoms are the adsorbate"):
            adsorbate(atoms)
    else:
        assert adsorbate(atoms) == last(atoms, count)
    assert adsorbate(atoms, formula) == last(atoms, count)
    assert adsorbate(atoms, slab=f"surfaces/{bare}.vasp" if bare else atoms[:-count]) == last(
        atoms, count
    )


@pytest.mark.parametrize("name", ["mxene_bare", "mof_empty"])
def test_a_bare_support_has_no_adsorbate(name):
    with pytest.raises(UserError, match="bare"):
        adsorbate(read(name))
    with pytest.raises(UserError, match="it is a bare slab"):
        adsorbate(read(name), slab=read(name))


def test_a_named_molecule_is_found_where_one_reading_fits():
    doped = read("n_doped_mgo_CO")
    doped.symbols[-2] = "N"
    assert adsorbate(doped, "NO") == last(doped, 2)
    with pytest.raises(UserError, match="dopant"):
        adsorbate(doped, "N,O")
    atoms, _ = UNCLEAR["OH on an oxide"]
    assert adsorbate(atoms, "OH") == last(atoms, 2)
    twice = put(put(rocksalt("MgO", 4.21), OH, on="Mg"), OH, on="Mg", offset=(4.21, 0))[0]
    with pytest.raises(UserError, match="Candidates"):
        adsorbate(twice, "OH")


@pytest.mark.parametrize("formula", ["O", "OH", "O2", "H2O", "N2", "NH3", "CO", "H"])
def test_molecules_on_a_single_atom_catalyst(formula):
    atoms = put(single_atom_catalyst(), molecule(formula), 1.8, on="Fe")[0]
    assert adsorbate(atoms, formula) == adsorbate(atoms) == last(atoms, len(molecule(formula)))


def test_a_full_layer_on_a_plain_metal_is_an_adsorbate():
    atoms = put(platinum((1, 1, 4)), "O", 1.2, offset=(1.39, 0.8))[0] * (2, 2, 1)
    assert adsorbate(atoms) == adsorbate(atoms, "O") == [4, 9, 14, 19]


@pytest.mark.parametrize(
    "name", ["O on an oxide", "OH on an oxide", "C on a carbide", "metal adatom", "H on MoS2"]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_slab_settles_it_after_relaxing_reordering_shifting_and_wrapping(name, seed):
    (atoms, added), rng = UNCLEAR[name], np.random.default_rng(seed)
    moved, expected = atoms * (1 + seed % 2, 1, 1), np.tile(added, 1 + seed % 2)
    moved.positions += rng.normal(0, 0.1, moved.positions.shape) + rng.normal(0, 3, 3) * bool(seed)
    moved.wrap()
    order = rng.permutation(len(moved))
    assert (
        adsorbate(moved[order], slab=[platinum((2, 2, 2)), atoms[~added]])
        == np.flatnonzero(expected[order]).tolist()
    )


def test_another_slab_is_refused():
    atoms = put(platinum(), "H")[0]
    for other in (fcc111("Cu", (3, 3, 4), vacuum=8.0), platinum((2, 2, 4)), platinum((3, 3, 5))):
        with pytest.raises(UserError, match="does not contain the slab"):
            adsorbate(atoms, slab=other)


def test_the_slab_in_each_place_that_takes_an_adsorbate(cli, refused, converted, trained):
    files, slab = ["surfaces/mxene_H.vasp"], "--slab=surfaces/mxene_bare.vasp"
    expected = energies(cli("predict", trained, *files, "--adsorbate=H").out)
    assert energies(cli("predict", trained, *files, slab).out) == expected
    calculator = SEGNNCalculator(trained, slab=read("mxene_bare"))
    assert calculator.get_potential_energy(read("mxene_H")) == pytest.approx(expected[0], abs=1e-5)
    assert (converted(*files, slab, "--no-labels")[0].tags == 2).sum() == 1
    assert "only one of" in refused("predict", trained, *files, slab, "--adsorbate=H")
    atoms = read("mxene_H")
    atoms.info["y_relaxed"] = -0.5
    ase.io.write("a.extxyz", [atoms] * 2)
    run = cli(
        "--mode=train",
        *TINY,
        "--dataset.train.src=a.extxyz",
        "--dataset.train.slab=surfaces/mxene_bare.vasp",
    )
    assert "H in 1 (as named)" in run.err


def test_a_set_shows_its_support_where_that_is_safe(trained):
    both = segnn_ocp.predict(trained, ["surfaces/mxene_H.vasp", "surfaces/mxene_CO.vasp"])
    assert both["energy"][0] == pytest.approx(
        segnn_ocp.predict(trained, read("mxene_H"), adsorbate="H")["energy"][0], abs=1e-5
    )
    oxide = rocksalt("MgO", 4.21)
    with pytest.raises(UserError, match=r"record 0.*Candidates"):  # they share their oxygen too
        segnn_ocp.predict(trained, [put(oxide, group, on="Mg")[0] for group in (OH, "O")])


def test_convert_names_relaxations_that_went_wrong(cli, converted):
    sunk, rebuilt = (ase.io.read("surfaces/relaxations/intact.traj", ":") for _ in range(2))
    for name, frames in (("sunk", sunk), ("rebuilt", rebuilt)):
        energy, metal = frames[-1].get_potential_energy(), frames[-1].numbers > 10
        top = np.where(metal, frames[-1].positions[:, 2], -np.inf).argmax()
        frames[-1].positions[~metal if name == "sunk" else top, 2] += (
            -3.0 if name == "sunk" else 1.6
        )
        frames[-1].calc, frames[-1].info["energy"] = None, energy
        ase.io.write(f"surfaces/relaxations/{name}.traj", frames)
    said = cli("convert", "surfaces/relaxations", "--out=all.lmdb").err
    for phrase in (
        "desorbed: desorbed",
        "dissociated: dissociated",
        "subsurface: sunk",
        "reconstructed: rebuilt",
    ):
        assert phrase in said
    assert [s.id for s in converted("surfaces/relaxations", "--skip-anomalies")] == ["intact"]


def test_splitting_by_slab_needs_no_key(cli):
    for metal in ("Cu", "Ag", "Pt", "Pd"):
        for element in "HO":
            atoms = fcc111(metal, (2, 2, 3), vacuum=7.0)
            add_adsorbate(atoms, Atoms(element), 1.2, "fcc")
            atoms.info = {"energy": -1.0}
            ase.io.write(f"{metal}_{element}_run.traj", [atoms, atoms])
    cli("convert", "*_run.traj", "--out=a.lmdb", "--split-by=slab", "--val-fraction=0.5")
    train, val = (
        {s.id[:2] for s in LmdbFile(Path(f"a_{split}.lmdb"))} for split in ("train", "val")
    )
    assert (len(train), len(val), train & val) == (2, 2, set())
