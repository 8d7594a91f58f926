"""`export --lammps`, and `pair_style segnn` in a real LAMMPS."""

import re
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk

from segnn_ocp import SEGNNCalculator
from segnn_ocp.cli import main
from segnn_ocp.native.lammps import Lammps
from segnn_ocp.native.weights_file import weights_file
from segnn_ocp.trust.extrapolation import GRADES
from tests.native.potentials import ELEMENTS, needs_lammps, random_potential, run_lammps
from tests.support import ROOT

pytestmark = [
    needs_lammps,
    pytest.mark.one_stack,
    pytest.mark.filterwarnings("ignore::segnn_ocp.errors.DataWarning"),
]
RESULTS = """
compute energies all pe/atom
compute virials all stress/atom NULL virial
compute highest all pair segnn
fix grades all pair 1 segnn grade 0
thermo_style custom step pe pxx pyy pzz pyz pxz pxy c_highest[1]
dump atoms all custom 1 atoms.dump id fx fy fz c_energies f_grades c_virials[*]
dump_modify atoms sort id format float %.15g
run 0
print "$(pe) $(pxx) $(pyy) $(pzz) $(pyz) $(pxz) $(pxy) $(c_highest[1])" file totals.txt
"""


@pytest.fixture(scope="module")
def exported(made_once, potential):
    def make(folder):
        assert main(["export", str(potential), "--lammps", f"--out={folder}/weights"]) == 0

    return made_once("lammps", make)


@pytest.fixture
def lmp(exported):
    """Runs these lines on those atoms, with the file `weights`. The types follow the alphabet."""
    shutil.copy(exported / "weights", ".")

    def run(atoms, lines, ranks=1, before="units metal", symbols=None, fails=False):
        ase.io.write("atoms.data", atoms, format="lammps-data", masses=True)
        script = f"""{before}
            boundary {" ".join("p" if periodic else "f" for periodic in atoms.pbc)}
            read_data atoms.data
            plugin load {exported}/weights.plugin.so
            pair_style segnn
            pair_coeff * * weights {symbols or " ".join(sorted(atoms.symbols.species()))}
            {lines}
        """
        return run_lammps(script, ranks, fails)

    return run


def oxide(repeats=(3, 2, 2)):
    atoms = bulk("Cu", cubic=True, a=3.9).repeat(repeats)
    atoms.numbers[1::5] = 8
    atoms.set_cell(atoms.cell @ [[1, 0, 0], [0.2, 1, 0], [-0.1, 0.15, 1]], scale_atoms=True)
    atoms.rattle(0.1)
    atoms.wrap()
    return atoms


def assert_as_in_ase(atoms, model):
    atoms.calc = SEGNNCalculator(model, "cpu", native=False)
    forces = atoms.get_forces()
    close = {"atol": 1e-4 * min(1, np.abs(forces).max()), "rtol": 1e-5}
    rows = np.loadtxt("atoms.dump", skiprows=9, ndmin=2)
    energy, *pressure, highest = np.loadtxt("totals.txt")
    np.testing.assert_allclose(rows[:, 1:4], forces, **close)
    np.testing.assert_allclose(rows[:, 4], atoms.get_potential_energies(), **close)
    np.testing.assert_allclose(rows[:, 5], atoms.calc.results[GRADES], rtol=1e-3)
    assert highest == pytest.approx(rows[:, 5].max())
    assert energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5 * len(atoms))
    if atoms.pbc.any():
        np.testing.assert_allclose(np.array(pressure) * -units.bar, atoms.get_stress(), atol=1e-5)
        of_atoms = rows[:, 6:].sum(0)[[0, 1, 2, 5, 4, 3]] * units.bar / atoms.get_volume()
        np.testing.assert_allclose(of_atoms, atoms.get_stress(), atol=1e-5)
    return rows


def test_any_count_of_ranks_gives_what_ase_gives(lmp, potential):
    rows = []
    for ranks in (1, 2, 3):
        lmp(oxide(), RESULTS, ranks)
        rows.append(assert_as_in_ase(oxide(), potential))
    assert rows[0][:, 6:].std(0).min() > 1e3  # each atom has a virial of its own
    np.testing.assert_allclose(rows[2][:, 6:], rows[0][:, 6:], atol=100)  # in bar Å³


def test_a_cell_smaller_than_the_cutoff_and_a_rank_with_no_atoms(lmp, potential):
    lmp(oxide((1, 1, 1)), RESULTS, ranks=2)
    assert_as_in_ase(oxide((1, 1, 1)), potential)
    cluster = Atoms("Cu2O", [(1, 1, 1), (3.4, 1, 1), (2, 2.5, 1.2)], cell=[40, 9, 9])
    lmp(cluster, RESULTS, ranks=2)
    assert_as_in_ase(cluster, potential)


def test_three_layers_an_odd_width_dot_products_and_threads(lmp):
    shape = {"num_layers": 3, "irreps_hidden": "5x0e+2x1o", "dot_products": 3}
    model = random_potential(np.random.default_rng(0), 4, **shape)
    Path("weights").write_bytes(weights_file(model, ELEMENTS))
    lmp(oxide((6, 5, 4)), RESULTS, ranks=2, before="units metal\npackage omp 2")
    assert_as_in_ase(oxide((6, 5, 4)), model)


def test_it_adds_to_another_style(lmp, potential):
    overlay = """pair_style hybrid/overlay segnn zero 7.0
        pair_coeff * * segnn weights Cu O
        pair_coeff * * zero"""
    lmp(oxide(), overlay + RESULTS, ranks=2)
    assert_as_in_ase(oxide(), potential)


def test_dynamics_conserves_energy(lmp):
    lines = """velocity all create 900 1
        fix move all nve
        timestep 0.0005
        fix record all print 10 "$(etotal) $(pe)" file totals.txt
        run 1000"""
    lmp(oxide(), lines, ranks=2)
    total, potential_energy = np.ptp(np.loadtxt("totals.txt"), axis=0)
    assert total < 0.01 * potential_energy


def test_it_warns_once_and_can_stop_when_it_extrapolates(lmp):
    lines = """compute highest all pair segnn
        variable highest equal c_highest[1]
        fix stop all halt 5 v_highest > 2 error soft
        run 100"""
    said = lmp(Atoms("O2", [(5, 5, 5), (5.9, 5, 5)], cell=[12] * 3), lines, ranks=2)
    assert said.count("the model extrapolates") == said.count("closer than any in training") == 1
    assert "for 5 steps" in said


def test_swapped_elements_are_told_by_their_masses(lmp):
    assert "has the mass of" not in lmp(oxide(), "run 0")
    assert "type 1 has the mass of Cu, but" in lmp(oxide(), "run 0", symbols="O Cu")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"before": "units real"}, "needs `units metal`"),
        ({"before": "units metal\nnewton off"}, "needs `newton on`"),
        ({"symbols": "Cu Si"}, "has no element Si; the potential was trained on O Cu"),
        ({"symbols": "Cu NULL"}, "has no element NULL"),
        ({"symbols": "Cu"}, "one element for each of the 2"),
        ({"lines": "pair_coeff * * absent Cu O"}, "cannot open absent"),
        ({"lines": "pair_coeff * * atoms.data Cu O"}, "is not a file from"),
        ({"lines": "pair_style segnn 5.0"}, "takes no arguments"),
        ({"lines": "set atom 1*2 x 3 y 3 z 3\nrun 0"}, "two atoms in one place"),
    ],
)
def test_mistakes_are_named(lmp, changes, message):
    assert message in lmp(oxide(), **{"lines": "run 0", "ranks": 2, "fails": True} | changes)


def test_a_damaged_or_newer_file_is_refused(lmp):
    whole = Path("weights").read_bytes()
    for content, message in [
        (whole[:-8], "damaged or incomplete"),
        (whole[:10], "damaged or incomplete"),
        (whole[:900] + bytes([whole[900] ^ 1]) + whole[901:], "damaged or incomplete"),
        (whole.replace(b"\n", b"\r\n"), "damaged or incomplete"),
        (b"", "is not a file from"),
        (whole[:8] + b"\x02" + whole[9:], "format version 2"),
        (weights_file(random_potential(np.random.default_rng(0), 2), ELEMENTS), "of order 2"),
    ]:
        Path("weights").write_bytes(content)
        assert message in lmp(oxide(), "run 0", fails=True)


def test_a_stored_file_gives_what_it_did(lmp):
    stored = ROOT / "tests/stored/v5"
    shutil.copy(stored / "potential.segnn", "weights")
    frame = ase.io.read(stored / "forces.extxyz", 0)
    forces = frame.get_forces(apply_constraint=False)
    frame.wrap()
    lmp(frame, RESULTS)
    rows = np.loadtxt("atoms.dump", skiprows=9)
    np.testing.assert_allclose(rows[:, 1:4], forces, atol=1e-4)
    np.testing.assert_allclose(rows[:, 5], frame.arrays[GRADES], rtol=1e-3)


def test_the_printed_lines_work_for_an_odd_name(cli, potential, exported):
    lines = cli("export", potential, "--lammps", "--out=my $run #1/it's.segnn").out.splitlines()
    box = "region box block 0 4 0 4 0 4\ncreate_box 2 box\nmass * 50\ncreate_atoms 2 single 0 0 0"
    said = run_lammps("\n".join([lines[0], box, *lines[1:], 'run 0\nprint "energy $(pe)"']))
    expected = SEGNNCalculator(potential).get_potential_energy(Atoms("Cu", cell=[4] * 3, pbc=True))
    assert float(re.findall(r"^energy (\S+)", said, re.M)[0]) == pytest.approx(expected, abs=1e-4)


def test_export_refuses_with_the_reason(refused, potential, trained, exported, monkeypatch):
    words = ["export", potential, "--out=a.segnn"]
    assert "needs a potential" in refused("export", trained, "--lammps", "--out=a.segnn")
    assert "need --lammps" in refused(*words, "--lmp=lmp")
    assert "not allowed with" in refused(*words, "--lammps", "--to=pt2")
    assert "was not found" in refused(*words, "--lammps", "--lmp=absent")
    assert "does not answer as LAMMPS" in refused(*words, "--lammps", "--lmp=true")
    assert "pair.h was not found in" in refused(*words, "--lammps", "--lammps-headers=.")
    assert "in ASCII" in refused("export", potential, "--lammps", "--out=å.segnn")
    Path("a.segnn.plugin.so").write_text("somebody's own")
    assert "no part of an earlier result" in refused(*words, "--lammps")
    Path("a.segnn.plugin.so").unlink()
    monkeypatch.setattr(Lammps, "plugin", lambda *_: exported / "weights")
    assert "the plugin does not work" in refused(*words, "--lammps")
    assert not list(Path().glob("a.*"))
