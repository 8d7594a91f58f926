"""Trees of jobs as groups keep them: with isomers, repeats, turned slabs, leftovers, databases."""

from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc111, make_supercell, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms

import segnn_ocp
from benchmarks.job_trees import write_job, write_tree
from segnn_ocp.catalysis.trees import bare_slabs
from tests.support import csv_rows, orthogonal

pytestmark = pytest.mark.usefixtures("_cases")
CONVERT = ["convert", "--adsorption-energies", "--out=labels.extxyz", "--force"]
RNG = np.random.default_rng(0)


def labels():
    return {atoms.info["sid"]: atoms.info["y_relaxed"] for atoms in ase.io.iread("labels.extxyz")}


def skipped():
    return " ".join(row["problem"] for row in csv_rows(Path("labels_skipped.csv").read_text()))


ISOMERS = {"ethanol_on_pt": -0.5, "ether_on_pt": -0.4}


@pytest.mark.parametrize(
    ("words", "expected", "said"),
    [
        ("trees/isomers", ISOMERS, "(gas_ether)"),
        ("trees/isomers --gas=gas_ethanol --gas=gas_ether", ISOMERS, ""),
        ("trees/isomers --gas=gas_ethanol", ISOMERS | {"ether_on_pt": 0.1}, "another isomer"),
        ("trees/gas_47_atoms", {"alkane_on_au": -1.2}, ""),
        ("trees/gas_50_atoms", {"alkane_on_au": -1.2}, "C16H34 + * -> C16H34*"),
        ("trees/gas_50_atoms --gas=gas", {"alkane_on_au": -1.2}, ""),
        ("trees/repeated_slab", {"co_repeated_2x2": -1.6, "co_same_cell": -1.5}, "is 4 times slab"),
        ("trees/hub_flat/*.traj", {"H": -0.4, "CO": -1.5}, ""),
    ],
)
def test_each_adslab_gets_its_label(cli, words, expected, said):
    outcome = cli(*CONVERT, *words.split())
    assert labels() == pytest.approx(expected, abs=1e-6)
    assert said in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("tree", "expected", "problem"),
    [("hub_flat", [-1.5, -0.4], "OUTCAR"), ("hub_nested", [-0.4], "empty_slab_old")],
)
def test_what_is_bad_or_unclear_stops_the_run_or_is_listed(cli, refused, tree, expected, problem):
    assert problem in refused(*CONVERT, f"trees/{tree}")
    cli(*CONVERT, f"trees/{tree}", "--skip-bad")
    assert sorted(labels().values()) == pytest.approx(expected, abs=1e-6)
    assert problem in skipped()


def test_several_molecules_are_each_referred_to_their_own_isomer(cli):
    gases = {"CH3CH2OH": -46.9, "CH3OCH3": -46.4}
    for name, energy in gases.items():
        write_job(Path("jobs", name), molecule(name, vacuum=6), energy, RNG)
    slab = fcc111("Pt", (5, 3, 2), vacuum=8, periodic=True)
    write_job(Path("jobs/bare"), slab.copy(), -150.0, RNG)
    for job, names in {"ethers": ["CH3OCH3"] * 2, "mixed": list(gases)}.items():
        adslab = slab.copy()
        for place, name in enumerate(names):
            add_adsorbate(adslab, molecule(name), 4.0, (7 * place, 0))
        write_job(Path("jobs", job), adslab, -151.0 + sum(map(gases.get, names)), RNG)
    assert "another isomer" not in cli(*CONVERT, "jobs").err
    assert labels() == pytest.approx({"ethers": -1.0, "mixed": -1.0})
    assert "another isomer" in cli(*CONVERT, "jobs", "--gas=CH3CH2OH").err


def alloy(size=(2, 2, 3)):
    """Its two faces differ, and it has no symmetry."""
    slab = fcc111("Pt", size, a=3.9, vacuum=7, periodic=True)
    slab.symbols[[1, -1, -5]] = ["Cu", "Ni", "Pd"]
    slab.info = {}
    slab.set_tags(0)
    return slab


def with_oxygen(slab):
    return slab + Atoms("O", [slab.positions[slab.positions[:, 2].argmax()] + (0, 0, 1.8)])


def stored_otherwise(atoms, seed):
    """Turned or mirrored, shifted, wrapped, reordered, and with its vectors in another order."""
    rng = np.random.default_rng(seed)
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.set_cell(atoms.cell.array @ orthogonal(seed % 2, seed).numpy(), scale_atoms=True)
    atoms.set_cell(atoms.cell.array[rng.permutation(3)])
    atoms.positions += rng.normal(0, 5, 3)
    atoms.wrap()
    return atoms


SUPERCELLS = {1: np.eye(3), 2: np.diag([2, 1, 1]), 3: [[1, 1, 0], [-1, 2, 0], [0, 0, 1]]}


@pytest.mark.parametrize("repeats", SUPERCELLS)
def test_a_slab_is_found_however_it_is_repeated_and_stored(cli, repeats):
    write_job(Path("jobs/bare"), alloy(), -60.0, RNG)
    adslab = with_oxygen(make_supercell(alloy(), SUPERCELLS[repeats]))
    copies = [stored_otherwise(adslab, seed) for seed in range(4)]
    for number, copy in enumerate(copies):
        write_job(Path(f"jobs/{number}"), copy.copy(), -60.0 * repeats - 5 - number, RNG)
    cli(*CONVERT, "jobs", "--gas=O2=-9")
    assert labels() == pytest.approx({number: -0.5 - number for number in range(4)})
    found = segnn_ocp.predict("metals", copies, slab=alloy())["energy"]
    assert found == pytest.approx(segnn_ocp.predict("metals", adslab)["energy"][0], abs=1e-3)


def test_the_side_that_was_held_tells_two_slabs_apart(cli):
    upright, flipped = alloy(), alloy()
    flipped.rotate(180, "x", center="COP", rotate_cell=True)
    for name, slab, energy in (("upright", upright, -60.0), ("flipped", flipped, -61.0)):
        slab.set_constraint(FixAtoms(mask=slab.positions[:, 2] < slab.positions[:, 2].min() + 1))
        write_job(Path("jobs", name), slab.copy(), energy, RNG)
        adslab = with_oxygen(slab)
        adslab.rotate(40, "z", rotate_cell=True)
        write_job(Path("jobs", f"O_{name}"), adslab, energy - 5, RNG)
    cli(*CONVERT, "jobs", "--gas=O2=-9")
    assert labels() == pytest.approx({"O_upright": -0.5, "O_flipped": -0.5})


def test_a_fullerene_is_a_support_and_an_adsorbate(cli):
    cage = molecule("C60", vacuum=7, pbc=True)
    outward = cage.positions[0] - cage.get_center_of_mass()
    write_job(Path("jobs/cage"), cage.copy(), -530.0, RNG)
    hydrogen = Atoms("H", [cage.positions[0] + 1.1 * outward / np.linalg.norm(outward)])
    write_job(Path("jobs/H"), cage + hydrogen, -533.5, RNG)
    slab = fcc111("Au", (5, 5, 2), vacuum=12, periodic=True)
    write_job(Path("jobs/gold"), slab.copy(), -150.0, RNG)
    add_adsorbate(slab, cage, 2.6, mol_index=int(cage.positions[:, 2].argmin()))
    write_job(Path("jobs/C60"), slab, -682.0, RNG)
    assert "H: taken for a gas" in cli(*CONVERT, "jobs", "--gas=H2=-6.8").err
    assert labels() == pytest.approx({"C60": -2.0})
    cli(*CONVERT, "jobs", "--gas=H2=-6.8", "--slab=cage")
    assert labels() == pytest.approx({"H": -0.1, "C60": -2.0})


def write_row(database, atoms, energy, **keys):
    atoms = atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    database.write(atoms, **keys)


@pytest.mark.parametrize("name", ["jobs.db", "jobs.json"])
def test_a_database_is_a_tree_and_says_how_to_give_its_missing_gases(cli, refused, name):
    database = ase.db.connect(name)
    for size, energy in (((2, 2, 3), -60.0), ((3, 2, 3), -90.0)):
        write_row(database, with_oxygen(alloy(size)), energy - 5 - size[0], name=f"O_{size[0]}")
        write_row(database, alloy(size), energy, name=f"bare_{size[0]}")
    assert "as in --gas H2=-6.77" in refused(*CONVERT, name)
    assert "its total energy" in refused(*CONVERT, name, "--gas=O2=low")
    cli(*CONVERT, name, "--gas=H2O=-14", "--gas=H2=\u22127")
    assert list(labels().values()) == pytest.approx([0.0, -1.0])
    write_row(database, molecule("O2", vacuum=5), -9.0, name="oxygen")
    cli(*CONVERT, name)
    assert list(labels().values()) == pytest.approx([-2.5, -3.5])
    assert name == "jobs.json" or list(labels()) == ["O_2", "O_3"]


def test_catalysis_hubs_references_are_used_and_its_transition_states_are_not(cli):
    database = ase.db.connect("hub.db")
    write_row(database, molecule("O2", vacuum=5), -9.0, state="gas")
    write_row(database, alloy(), -60.0, state="star", species="")
    write_row(database, with_oxygen(alloy()), -65.0, state="star", species="O")
    write_row(database, with_oxygen(alloy()), -64.0, state="star", species="TS")
    cli(*CONVERT, "hub.db")
    assert list(labels().values()) == pytest.approx([-0.5])


@pytest.mark.parametrize(("turned", "most"), [(False, 5), (True, 5 * 24)])
def test_an_adslab_is_compared_with_few_of_many_slabs(cli, monkeypatch, turned, most):
    expected = write_tree(Path("jobs"), 16, turned)
    tries, left_over = [], bare_slabs.left_over
    monkeypatch.setattr(bare_slabs, "left_over", lambda *pair: tries.append(1) or left_over(*pair))
    cli(*CONVERT, "jobs")
    assert labels() == pytest.approx(expected)
    assert len(tries) <= most * len(expected)
