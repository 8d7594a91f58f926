"""Small files in the shape of other people's, each of which was once refused or misread."""

import shutil
import tracemalloc
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.cluster import Icosahedron
from ase.units import Hartree, kJ, mol
from openpyxl import Workbook

from segnn_ocp import UserError
from segnn_ocp.data.formats.lmdb_file import write_lmdb
from segnn_ocp.data.formats.table import read_energy_table
from segnn_ocp.data.reader import read_structures
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.support import ROOT, csv_rows, energies, slabs, write_extxyz

# of contcar_outcar.vasp, as the release that wrote tests/stored/v1 predicts it
RELEASED_ENERGY = -0.156196
pytestmark = pytest.mark.usefixtures("_cases")


@pytest.fixture(params=["new", "released"])
def checkpoint(request, trained):
    """The stored model knows too few elements, so the released kind is a new one without the rule's
    key.
    """
    if request.param == "new":
        return trained
    state = read_checkpoint(trained)
    assert state["config"]["model"].pop("roles") == "geometry"
    write_checkpoint(Path("released.pt"), state)
    return Path("released.pt")


@pytest.mark.parametrize(
    "words", [["frozen_slabs.extxyz", "--adsorbate=H"], ["ase_two_layers.extxyz"]]
)
def test_the_model_sees_slab_and_adsorbate(cli, trained, checkpoint, words):
    found = energies(cli("predict", checkpoint, *words).out)
    assert np.diff(np.sort(found)).min() > 1e-5
    for atoms in (frames := ase.io.read(words[0], ":")):
        atoms.set_tags([*(atoms.get_tags()[:-1] < 3), 2])
    ase.io.write("right.extxyz", frames)
    np.testing.assert_allclose(
        found, energies(cli("predict", trained, "right.extxyz", "--trust-tags").out), atol=1e-6
    )


def test_a_released_checkpoint_keeps_its_energy_with_the_lower_layers_fixed(cli):
    stored = ROOT / "tests/stored/v1/checkpoints/run/best_checkpoint.pt"
    atoms = ase.io.read("contcar_outcar.vasp")
    atoms.set_tags([0] * 8 + [1] * 4 + [2])
    atoms.write("tagged.extxyz")
    for words in (
        ["contcar_outcar.vasp", "--adsorbate=O"],
        ["contcar_outcar.vasp"],
        ["tagged.extxyz"],
    ):
        assert energies(cli("predict", stored, *words).out) == pytest.approx(
            [RELEASED_ENERGY], abs=1e-5
        )


@pytest.mark.parametrize(
    "flags", [[], ["--adsorbate=C,O"], ["--adsorbate=last:2"], ["--adsorbate=6,7"]]
)
def test_lattice_oxygen_is_no_adsorbate(converted, flags):
    assert np.flatnonzero(converted("oxide.extxyz", *flags)[0].tags == 2).tolist() == [6, 7]


def test_fixed_atoms_come_from_the_contcar(cli, converted, checkpoint):
    assert converted("contcar_outcar")[0].fixed.sum() == 8
    job, alone = (
        energies(cli("predict", checkpoint, name).out)
        for name in ("contcar_outcar", "contcar_outcar.vasp")
    )
    assert job[0] == pytest.approx(alone[0], abs=1e-5)


def test_nwrite_0(converted):
    last = ase.io.read("nwrite0/CONTCAR")
    last.positions[-1, 2] -= 0.25
    last.write("nwrite0/CONTCAR")
    (structure,) = converted("nwrite0")
    assert (structure.id, structure.label, structure.fixed.sum()) == ("nwrite0", -1.5, 8)
    np.testing.assert_allclose(
        structure.positions, ase.io.read("nwrite0/POSCAR").positions, atol=1e-4
    )
    np.testing.assert_allclose(structure.relaxed_positions, last.positions, atol=1e-4)
    Path("nwrite0/CONTCAR").write_text("")
    assert [(s.label, s.relaxed_positions) for s in converted("nwrite0")] == [(-1.5, None)]


@pytest.mark.parametrize(
    ("job", "fault", "last"),
    [
        ("unconverged", "not converged: the relaxation hit NSW = 3", -1.5),
        ("frequencies", "a frequency run", -1.48),
    ],
)
def test_what_is_no_finished_relaxation_gives_no_label(converted, refused, job, fault, last):
    assert fault in refused("convert", job, "--out=a.lmdb")
    assert converted(job, "--allow-unconverged")[0].label == last


def test_vasp_4_species_come_from_the_potcar(converted):
    assert converted("vasp4_title", "--no-labels")[0].formula == "OPt12"
    assert [(s.formula, s.label, s.fixed.sum()) for s in converted("vasp4")] == [("OPt12", -1.5, 8)]
    poscar = Path("vasp4_title/POSCAR")
    Path("vasp4_title/POTCAR").unlink()
    with pytest.raises(UserError, match="Put its POTCAR beside it"):
        next(read_structures(poscar))
    poscar.write_text(poscar.read_text().replace("O on Pt", "Pt O relaxed"))
    assert next(read_structures(poscar)).formula == "OPt12"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("huge_count.vasp", None),
        ("OUTCAR", " POTCAR: PAW_PBE Pt\n ions per type = 300000000\n"),
        ("XDATCAR", "x\n1\n9 0 0\n0 9 0\n0 0 9\nPt\n300000000\nDirect configuration= 1\n0 0 0\n"),
        ("a.cube", "a\nb\n300000000 0 0 0\n1 1 0 0\n1 0 1 0\n1 0 0 1\n"),
        ("a.gen", "300000000 C\nPt\n1 1 0 0 0\n"),
        ("a.cfg", "Number of particles = 300000000\n"),
        ("a.pwi", "&system\n nat = 300000000\n/\n"),
    ],
)
def test_a_declared_count_takes_no_memory(name, text):
    if text:
        Path(name).write_text(text)
    tracemalloc.start()
    with pytest.raises(UserError, match="300,000,000 atoms; the limit is 200,000"):
        next(read_structures(Path(name)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_energy_units(converted, refused):
    assert [s.label for s in converted("cp2k-pos-1.xyz", "--energy-key=E")] == pytest.approx(
        [-1.1 * Hartree, -1.13 * Hartree]
    )
    assert "in hartree" in refused(
        "convert", "cp2k-pos-1.xyz", "--energy-key=E", "--energy-unit=eV", "--out=a.lmdb"
    )
    Path("atoms.csv").write_text("H,-0.5\n")
    flags = ["cp2k-pos-1.xyz", "--energy-key=E", "--references=atoms.csv"]
    assert "names no unit" in refused("convert", *flags, "--out=a.lmdb")
    assert converted(*flags, "--energy-unit=Ha")[0].label == pytest.approx(-0.1 * Hartree)
    assert converted("oxide.extxyz", "--energy-unit=kJ/mol")[0].label == pytest.approx(
        -0.3 * kJ / mol
    )
    Path("t.csv").write_text("name,E_ads (kJ/mol)\na,-100\n")
    assert read_energy_table(Path("t.csv")) == {"a": pytest.approx(-1.0364, abs=1e-4)}


def test_ids_stay_text(converted):
    book = Workbook()
    for row in (["Results"], [], ["name", "energy"], ["007", -1.0], ["12E1", -2], [8, 0.5]):
        book.active.append(row)
    book.save("ids.xlsx")
    for table in ("ids.csv", "ids.xlsx"):
        assert [(s.id, s.label) for s in converted("ids.extxyz", "--labels", table)] == [
            ("007", -1),
            ("12E1", -2),
        ]
    assert read_energy_table(Path("ids.xlsx"))["8"] == 0.5
    assert next(read_structures(Path("ids.extxyz"))).info["mol"] == "13_1"


@pytest.mark.parametrize(
    ("header", "value"), [(True, "n/a"), (False, "n/a"), (True, "see notes"), (False, "#REF!")]
)
def test_a_bad_first_row_is_no_title(header, value):
    table = Path("first_row_na.csv")
    table.write_text(
        "".join(table.read_text().replace("n/a", value).splitlines(True)[not header :])
    )
    with pytest.raises(UserError, match=f"line {1 + header}: the energy of 'ag-co' is '{value}'"):
        read_energy_table(table)


def test_aselmdb(converted):
    Path("folder").mkdir()
    shutil.copy("one_slab.aselmdb", "folder")
    for source in ("one_slab.aselmdb", "folder"):
        assert [(s.id, s.formula, s.label, s.fixed.sum()) for s in converted(source)] == [
            ("a", "OPt12", -1.5, 8)
        ]


def test_a_folder_lmdb_is_read_and_a_search_says_what_it_skipped(cli):
    write_lmdb(Path("set/a.lmdb/data.mdb"), slabs(3))
    for name in ("a.lmdb/lock.mdb", "slab.pdb"):
        Path("set", name).write_text("x")
    outcome = cli("convert", "set", "--out=a.lmdb")
    assert "Wrote 3 systems" in outcome.out
    assert "skipped 1 file(s) of no known structure format: slab.pdb." in outcome.err


def test_all_bad_jobs_are_listed_and_can_be_skipped(cli):
    for job in ("frequencies", "nwrite0", "unconverged", "vasp4"):
        shutil.copytree(job, f"tree/{job}")
    err = cli("convert", "tree", "--out=a.lmdb", status=2).err
    assert all(
        words in err for words in ("frequency run", "hit NSW", "--skip-bad converts the other 2")
    )
    assert not Path("a.lmdb").exists()
    assert "Wrote 2 systems" in cli("convert", "tree", "--out=a.lmdb", "--skip-bad").out
    skipped = [row["source"] for row in csv_rows(Path("a_skipped.csv").read_text())]
    assert skipped == ["tree/frequencies/OUTCAR", "tree/unconverged/OUTCAR"]


def test_a_catalysis_hub_database(cli, trained):
    systems = [s.to_atoms() for s in slabs(3)]
    with ase.db.connect("hub.db") as database:
        database.write(molecule("H2"), name="H2", state="gas")
        database.write(bulk("Pt"), name="Pt", state="bulk")
        database.write(systems[0][:-1], name="CuPt", state="star", species="")
        for atoms, name in zip(systems, ("CuPt", "CuPt", "Pt3Cu"), strict=True):
            database.write(atoms, name=name, state="star", species="H")
    outcome = cli("predict", trained, "hub.db")
    assert [row["id"] for row in csv_rows(outcome.out)] == ["CuPt@id=4", "CuPt@id=5", "Pt3Cu"]
    assert "skipped 1 gases, 1 bulks, 1 bare slabs" in outcome.err


def test_unnamed_rows_lead_back_and_keep_their_old_table_names(converted):
    database = ase.db.connect("a.db")
    for structure in slabs(3):
        database.write(structure.to_atoms())
    del database[1]
    Path("t.csv").write_text("a@0,1\na@id=3,2\n")
    assert [(s.id, s.label) for s in converted("a.db", "--labels=t.csv")] == [
        ("a@id=2", 1),
        ("a@id=3", 2),
    ]


def test_a_plain_xyz_file_has_no_cell(cli, refused, trained):
    ase.io.write("slab.xyz", ase.io.read("contcar_outcar.vasp"), format="xyz")
    assert "looks like a slab, but has no cell" in refused("predict", trained, "slab.xyz")
    cluster = Icosahedron("Pt", 2)
    cluster.append("H")
    cluster.positions[-1] = cluster.positions[1] * 1.6
    ase.io.write("cluster.xyz", cluster, format="xyz")
    assert "read as a cluster" in cli("predict", trained, "cluster.xyz").err
    ase.io.write("cluster.extxyz", cluster)
    assert "no cell" not in cli("predict", trained, "cluster.extxyz").err


def test_predict_reports_ids_that_repeat_across_files(cli, trained, lmdb):
    assert (
        "more than once: 100."
        in cli("predict", trained, lmdb, write_extxyz("a.extxyz", slabs(1))).err
    )
