"""Files as real runs leave them: renamed, restarted, with kinds, or with a map of their own."""

import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree

from tests.data import writers
from tests.data.test_force_formats import alloys, assert_same, flags, save
from tests.data.vasp import outcar
from tests.support import slabs

pytestmark = pytest.mark.usefixtures("_cases")
CONVERT = ["convert", "--forces", "--out=frames.extxyz", "--force"]
FRAMES = alloys(np.random.default_rng(0))


def frames():
    return ase.io.read("frames.extxyz", ":")


def written(name):
    return getattr(writers, name)(FRAMES, np.random.default_rng(0))


def test_a_deepmd_folders_own_map_decides(cli):
    assert "own map is taken" in cli(*CONVERT, "formats/deepmd_water", "--species=H,O").err
    assert {atoms.get_chemical_formula() for atoms in frames()} == {"H2O"}
    Path("formats/deepmd_water/type_map.raw").write_text("OW\nHW\n")
    assert "own map" not in cli(*CONVERT, "formats/deepmd_water", "--species=O,H").err
    assert {atoms.get_chemical_formula() for atoms in frames()} == {"H2O"}


def test_deepmds_empty_box_and_unweighted_atoms(cli):
    Path("formats/deepmd_water/box.raw").write_text(("0 " * 9 + "\n") * 3)
    Path("formats/deepmd_water/atom_pref.raw").write_text("1 0 1\n" * 3)
    cli(*CONVERT, "formats/deepmd_water")
    assert not frames()[0].pbc.any()
    assert np.isnan(frames()[0].get_forces()).all(1).tolist() == [False, True, False]


def test_cp2ks_kinds_are_read_as_their_elements(cli, refused):
    cli(*CONVERT, "formats/cp2k_kinds")
    assert [atoms.get_chemical_formula() for atoms in frames()] == ["Fe4"] * 3
    kind = "&GLOBAL\n PROJECT md\n&END\n&FORCE_EVAL\n&SUBSYS\n&KIND Fe2\n {}\n&END\n&END\n&END\n"
    Path("formats/cp2k_kinds/md.inp").write_text(kind.format("ELEMENT Co ! doped"))
    cli(*CONVERT, "formats/cp2k_kinds")
    assert frames()[0].get_chemical_formula() == "Co2Fe2"
    Path("formats/cp2k_kinds/md.inp").write_text(kind.format("GHOST"))
    assert "Fe2 is a ghost" in refused(*CONVERT, "formats/cp2k_kinds")


def test_the_unit_that_cp2ks_input_asks_for_is_honoured(cli):
    save(written("cp2k")[0], "in")
    printing = "&MOTION\n&PRINT\n&FORCES\nUNIT [eV*angstrom^-1]\n" + "&END\n" * 3
    Path("in/run.inp").write_text("&GLOBAL\nPROJECT run\n&END\n" + printing)
    cli(*CONVERT, "in")
    found = frames()[0].get_forces()
    np.testing.assert_allclose(found * Hartree / Bohr, FRAMES[0].get_forces(), atol=1e-5)


@pytest.mark.parametrize(
    "words",
    [["formats/cp2k_force_name"], ["formats/cp2k_force_name/md-pos-1.xyz", "--energy-key=E"]],
)
def test_cp2ks_forces_are_found_under_another_name(cli, words):
    cli(*CONVERT, *words)
    assert [atoms.pbc.all() and atoms.get_forces().any() for atoms in frames()] == [True] * 3


@pytest.mark.parametrize(
    "names",
    [
        ("traj.xyz", "forces.xyz", "cell.dat", "vel.xyz"),
        (
            "force_test-pos-1.xyz",
            "force_test-frc-1.xyz",
            "force_test-1.cell",
            "force_test-vel-1.xyz",
        ),
        ("md-out.xyz", "md-FORCES-1.xyz", "md.cell", "md-velocities.xyz"),
    ],
)
def test_a_renamed_run_of_cp2k_gives_the_same_frames(cli, names):
    positions, forces, cells = written("cp2k")[0].values()
    save(dict(zip(names, (positions, forces, cells, forces), strict=True)), "in")
    cli(*CONVERT, "in")
    assert_same(frames(), FRAMES, stress=False)


def test_cp2ks_missing_file_is_named(cli, refused):
    save(written("cp2k")[0], "in")
    Path("in/run-frc-1.xyz").rename("run-frc-1.xyz")
    assert "run-frc-1.xyz is not beside it" in cli(*CONVERT, "in", "--energy-key=E").err
    assert frames()[0].pbc.all()
    assert "no positions beside them" in refused(*CONVERT, "run-frc-1.xyz")


def test_a_restarted_run_of_cp2k_keeps_each_step_with_its_cell(cli):
    cli(*CONVERT, "formats/cp2k_npt_restart")
    edges = [atoms.cell[0, 0] for atoms in frames()]
    assert edges == pytest.approx([3.60, 3.61, 3.62, 3.63, 3.66, 3.67, 3.68])
    # The first run was killed before it wrote its last cell.
    table = Path("formats/cp2k_npt_restart/md-1.cell")
    table.write_text(
        "".join(row for row in table.read_text().splitlines(True) if "3.63" not in row)
    )
    assert "left out 2 step(s)" in cli(*CONVERT, "formats/cp2k_npt_restart").err
    assert [atoms.cell[0, 0] for atoms in frames()] == pytest.approx([3.6, 3.61, 3.62, 3.66, 3.68])


@pytest.mark.parametrize(
    "words", [["formats/names/input.data.water", "--energy-unit=eV"], ["formats/names/ML_AB1"]]
)
def test_a_numbered_or_annotated_name_is_no_obstacle(cli, words):
    cli(*CONVERT, *words)
    assert len(frames()) == 3


@pytest.mark.parametrize(
    "name", ["extxyz", "n2p2", "mtp", "ml_ab", "espresso", "vasp_outcar", "vasp_xml"]
)
def test_a_format_is_known_by_its_content_and_a_backup_is_left_out(cli, name):
    files, options = written(name)
    lines = [line for text in files.values() for line in text]
    if name == "vasp_outcar":
        lines[:0] = [" vasp.6.3.0 20Jan22 (build Feb 01 2022) complex", "", " executed on LinuxIFC"]
    save({"second try.2": lines, "second try.2.bak": lines}, "in")
    for source in ("in", "in/second try.2"):
        cli(*CONVERT, source, *flags(options))
        assert_same(frames(), FRAMES, stress=name != "n2p2")


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [("mtp", "4 ", "its Size is 4, but it has 3"), ("n2p2", "end", "before the last one's `end`")],
)
def test_a_lost_line_is_refused(refused, name, start, message):
    files, options = written(name)
    (lines,) = files.values()
    lines.remove(next(line for line in lines if line.startswith(start)))
    save(files, "in")
    assert message in refused(*CONVERT, "in", *flags(options))


def test_an_ml_ab_that_holds_less_than_it_announces_gets_a_warning(cli):
    files, _ = written("ml_ab")
    next(iter(files.values()))[4] = "7"
    save(files, "in")
    assert "announces 7 frames, but holds 3" in cli(*CONVERT, "in").err


def computed(atoms):
    atoms = Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)
    atoms.calc = SinglePointCalculator(atoms, energy=-1.0, forces=np.ones((len(atoms), 3)))
    return atoms


def test_a_single_point_of_any_code_gets_a_warning(cli):
    start = computed(slabs(1)[0].to_atoms())
    end = start.copy()
    end.positions[-1, 2] += 0.1
    ase.io.write("one.traj", start)
    ase.io.write("two.traj", [start, computed(end)])
    for words, is_single in {
        "formats/pw_scf/scf.out": True,
        "one.traj --trajectory": True,
        "one.traj --energy-key=energy": True,
        "two.traj": False,
    }.items():
        said = cli("convert", *words.split(), "--out=a.extxyz", "--force").err
        assert said.count("single points") == is_single


def test_a_restart_that_was_appended_to_an_outcar_has_to_finish_too(cli, refused):
    text = outcar([computed(slabs(1)[0].to_atoms())])
    text = text.replace(" General timing", " reached required accuracy\n General timing")
    Path("OUTCAR").write_text(text)
    cli("convert", "OUTCAR", "--out=a.extxyz")
    Path("OUTCAR").write_text(text + " vasp.6.3.0 20Jan22\n" + text.partition(" reached")[0])
    assert "finish" in refused("convert", "OUTCAR", "--out=b.extxyz")


def test_a_poscar_is_known_under_any_name(converted):
    ase.io.write("POSCAR", slabs(1)[0].to_atoms())
    shutil.copy("POSCAR", "start.geometry")
    named, other = converted("POSCAR", "start.geometry", "--no-labels")
    np.testing.assert_array_equal(named.positions, other.positions)
