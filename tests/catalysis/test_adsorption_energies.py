"""`convert --adsorption-energies` on trees of jobs whose right labels are known."""

import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import add_adsorbate, bulk, fcc111, molecule, surface
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Ry

from segnn_ocp.data.formats.vasp.settings import settings_of
from tests.data.vasp import outcar, vasprun

GASES = {"H2": -6.8, "H2O": -14.2, "CO": -14.8}
EXPECTED = {
    "Pt/OH": 0.9,
    "Pt/O/fcc": 1.5,
    "Pt/CO": -1.6,
    "Pt/2H": -0.7,
    "alloy_a/O": 1.1,
    "alloy_b/O": 0.8,
    "MgO/O": 3.0,
}
CONVERT = ["convert", "runs", "--adsorption-energies", "--out=labels.extxyz", "--force"]


def write_job(name, atoms, energy, settings=""):
    """A relaxation of two steps, with its atoms in another order than they were built."""
    rng = np.random.default_rng(len(name))
    frames = [atoms[rng.permutation(len(atoms))]]
    frames.append(frames[0].copy())
    frames[1].positions += rng.normal(0, 0.04, (len(atoms), 3))
    for frame, own in zip(frames, (energy + 0.5, energy), strict=True):
        frame.calc = SinglePointCalculator(frame, energy=own, forces=np.zeros((len(atoms), 3)))
    folder = Path("runs", name)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "OUTCAR").write_text(
        outcar(frames).replace(" Iteration", f"   ENCUT  =  400.0 eV\n{settings}\n Iteration")
    )
    frames[0].write(folder / "POSCAR")
    frames[0].write(folder / "start.xyz")


def write_gas(name, formula, energy):
    write_job(f"gas/{name}", molecule(formula, vacuum=5.0, pbc=True), energy)


def platinum(*nickel, a=3.97, layers=3):
    slab = fcc111("Pt", (2, 2, layers), a=a, vacuum=7.0, periodic=True)
    slab.symbols[list(nickel)] = "Ni"
    return slab


def covered(slab, name, site="fcc", height=1.3):
    atoms, adsorbate = slab.copy(), molecule(name)
    add_adsorbate(atoms, adsorbate, height, site, mol_index=int(adsorbate.positions[:, 2].argmin()))
    return atoms


@pytest.fixture(autouse=True)
def _tree(_own_folder):
    oxygen, oxide = (
        GASES["H2O"] - GASES["H2"],
        surface(bulk("MgO", "rocksalt", 4.2, cubic=True), (0, 0, 1), 2, 7.0, periodic=True),
    )
    for name, energy in GASES.items():
        write_gas(name, name, energy)
    slabs = {
        "Pt": (platinum(), -70.0),
        "alloy_a": (platinum(0, 11), -68.0),
        "alloy_b": (platinum(4, 11), -68.4),
    }
    others = {
        "strained": (platinum(a=4.0), -69.8),
        "thick": (platinum(layers=4), -94.0),
        "MgO": (oxide, -95.0),
    }
    for name, (slab, energy) in (slabs | others).items():
        write_job(f"{name}/bare", slab, energy)
    write_job("bulk", bulk("Pt"), -6.0)
    hydrogens = covered(covered(platinum(), "H", height=1.0), "H", "hcp", 1.0)
    hydrogens.positions[-1] += hydrogens.cell[0] / 2
    hydroxyl = covered(platinum(), "O")
    hydroxyl += molecule("H")
    hydroxyl.positions[-1] = hydroxyl.positions[-2] + (0, 0, 0.98)
    on_oxide = oxide + molecule("O")
    on_oxide.positions[-1] = oxide.positions[oxide.numbers == 12][
        oxide.positions[oxide.numbers == 12, 2].argmax()
    ] + (
        0,
        0,
        2,
    )
    for name, atoms, references in [
        ("Pt/OH", hydroxyl, -70.0 + oxygen + GASES["H2"] / 2),
        ("Pt/O/fcc", covered(platinum(), "O"), -70.0 + oxygen),
        ("Pt/CO", covered(platinum(), "CO"), -70.0 + GASES["CO"]),
        ("Pt/2H", hydrogens, -70.0 + GASES["H2"]),
        ("alloy_a/O", covered(platinum(0, 11), "O"), -68.0 + oxygen),
        ("alloy_b/O", covered(platinum(4, 11), "O"), -68.4 + oxygen),
        ("MgO/O", on_oxide, -95.0 + oxygen),
    ]:
        write_job(name, atoms, references + EXPECTED[name])


def labels():
    return {
        atoms.info["sid"]: atoms.info["y_relaxed"] for atoms in ase.io.read("labels.extxyz", ":")
    }


def test_each_adslab_finds_its_slab_and_its_gases(cli, converted):
    outcome = cli(*CONVERT)
    assert labels() == pytest.approx(EXPECTED)
    for line in (
        "4 job(s): H2O - H2 + * -> O*",
        "H2O - 1/2 H2 + * -> HO*",
        "CO + * -> CO*",
        "4 job(s): Pt/bare",
    ):
        assert line in outcome.out
    assert "do not fit together" not in outcome.err
    structures = converted("runs", "--adsorption-energies")
    assert {s.id: s.label for s in structures} == pytest.approx(EXPECTED, abs=1e-6)
    assert sorted(np.count_nonzero(s.tags == 2) for s in structures) == [1, 1, 1, 1, 2, 2, 2]


def test_two_ways_to_balance_get_a_question(cli, refused):
    write_gas("O2", "O2", -9.9)
    assert "O can be made from 1/2 O2 or from H2O - H2" in refused(*CONVERT)
    cli(*CONVERT, "--skip-bad")
    assert set(labels()) == {"Pt/CO", "Pt/2H"}
    assert "O can be made from" in Path("labels_skipped.csv").read_text()
    cli(*CONVERT, "--gas=O2", "--gas=H2", "--gas=CO")
    assert labels()["Pt/O/fcc"] == pytest.approx(1.5 + GASES["H2O"] - GASES["H2"] + 9.9 / 2)
    assert "--gas N2 is no finished gas job" in refused(*CONVERT, "--gas=N2")


def test_two_jobs_of_one_system_get_a_question(cli, refused):
    write_gas("H2_again", "H2", -6.5)
    assert "--gas gas/H2" in refused(*CONVERT)
    gases = ["--gas=runs/gas/H2", "--gas=H2O", "--gas=CO"]
    write_job("Pt/again", platinum(), -69.5)
    assert "may be Pt/again, Pt/bare" in refused(*CONVERT, *gases)
    cli(*CONVERT, *gases, "--slab=Pt/bare")
    assert labels() == pytest.approx(EXPECTED)


def test_a_missing_slab_or_gas_is_named_and_no_other_stands_in(cli, refused):
    shutil.rmtree("runs/Pt/bare")
    assert "no finished job is its bare slab" in refused(*CONVERT)
    cli(*CONVERT, "--skip-bad")
    assert set(labels()) == {"alloy_a/O", "alloy_b/O", "MgO/O"}
    shutil.rmtree("runs/gas/H2O")
    assert "cannot make O" in refused(*CONVERT)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("   ENCUT  =  520.0 eV", "the cutoff is 400 eV in MgO/O, but 520 eV in gas/H2."),
        (
            "   GGA     =    RP    GGA type",
            "the functional is GGA=PE in MgO/O, but GGA=RP in gas/H2.",
        ),
        ("   IVDW         = 12", "but GGA=PE IVDW=12 in gas/H2."),
        ("   TITEL  = PAW_PBE H_h 06Feb2004", "the pseudopotential of H is PAW_PBE H 01Jan2000"),
    ],
)
def test_other_settings_get_a_warning(cli, line, message):
    write_job("gas/H2", molecule("H2", vacuum=5.0, pbc=True), GASES["H2"], line)
    assert message in cli(*CONVERT).err


def test_vasprun_and_outcar_state_their_settings_alike():
    gas = ase.io.read("runs/gas/H2/OUTCAR")
    text = vasprun([gas], ENMAX=400.0, GGA="--", LHFCALC=" F ", LDAU=" F ")
    Path("vasprun.xml").write_text(
        text.replace("</atominfo>", "<c>  PAW_PBE H 01Jan2000  </c></atominfo>")
    )
    assert settings_of(Path("vasprun.xml")) == settings_of(Path("runs/gas/H2/OUTCAR"))
    assert len(settings_of(Path("vasprun.xml"))) == 4


@pytest.mark.usefixtures("_cases")
def test_real_output_of_quantum_espresso(cli, refused):
    """H on Al(100), from pw.x 6.7 with a tiny cutoff."""
    words = ["convert", "espresso", *CONVERT[2:]]
    assert "the relaxation hit nstep" in refused(*words)
    cli(*words, "--skip-bad")
    assert labels() == {
        "top": pytest.approx((-13.51104709 + 12.41497431 + 2.17301950 / 2) * Ry, abs=1e-5)
    }
    shutil.rmtree("espresso/H2")
    assert "another DFT code" in cli(*words[:2], "runs/gas", *words[2:], status=2).err
