"""Intervals and flags, from a model that has learned toy energies of H and NO on alloys."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc111

import segnn_ocp
from segnn_ocp import SEGNNCalculator
from segnn_ocp.errors import DataWarning
from tests.support import ROOT, TINY, csv_rows, slabs

pytestmark = [
    pytest.mark.usefixtures("_cases"),
    pytest.mark.filterwarnings("ignore:.*never occurred in training"),
]
NO = Atoms("NO", [[0, 0, 0], [0, 0, 1.17]])


def alloys(count, seed):
    """The label counts the silver beside the adsorbate. That of NO has five times the noise."""
    rng, systems = np.random.default_rng(seed), []
    for index in range(count):
        atoms, is_no = fcc111("Pt", (3, 3, 4), a=rng.uniform(3.9, 4.1), vacuum=8.0), index % 2
        atoms.symbols[rng.random(36) < rng.uniform(0, 0.6)] = "Ag"
        add_adsorbate(
            atoms,
            NO if is_no else "H",
            rng.uniform(1.15, 1.45) - 0.3 * (not is_no),
            rng.choice(["fcc", "hcp"]),
        )
        atoms.set_tags(0)
        silver = (atoms.numbers == 47) & (
            atoms.get_distances(36, range(len(atoms)), mic=True) < 2.6
        )
        atoms.info = {
            "y_relaxed": -0.5
            - 1.3 * is_no
            + 0.15 * silver.sum()
            + rng.normal(0, 0.02 + 0.08 * is_no)
        }
        systems.append(atoms)
    return systems


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    overrides = {
        "model.num_layers": 2,
        "model.irreps_hidden": "12x0e+4x1o",
        "model.l_attributes": 1,
    }
    overrides |= {"model.element_properties": False, "optim.optimizer_params.weight_decay": 0.1}
    overrides |= {"optim.max_epochs": 12, "optim.batch_size": 16, "optim.eval_every_epochs": 12}
    data = {
        "train": alloys(160, 0),
        "val": alloys(100, 1),
        "run_dir": tmp_path_factory.mktemp("trust"),
    }
    return segnn_ocp.train("configs/is2re/small.yml", overrides=overrides, **data)


@pytest.mark.xdist_group("trust")
def test_the_interval_covers_new_systems_and_is_wider_where_the_error_is(run):
    systems = alloys(200, 2)
    found = segnn_ocp.predict(run.checkpoint, systems)
    errors, widths = (
        np.abs(found["energy"] - [atoms.info["y_relaxed"] for atoms in systems]),
        found["uncertainty"],
    )
    assert 0.8 < np.mean(errors <= widths) < 0.97
    assert widths[1::2].mean() > 1.5 * widths[::2].mean()
    assert np.mean(found["flags"] != "") < 0.05


@pytest.mark.xdist_group("trust")
def test_unusual_input_is_flagged_and_adsorbates_add_up(cli, run):
    outcome = cli("predict", run.checkpoint, "surfaces/out_of_domain.extxyz")
    rows = {row["id"]: row for row in csv_rows(outcome.out)}
    assert outcome.out.partition("\n")[0].endswith("energy_eV,uncertainty_eV,flags")
    expected = {
        "detached": ["NO_8_A_above_Pt", "H_8_A_above_Pt"],
        "overlapping": ["H_0.3_A_from_Pt_atom"],
        "unlike_training": ["NO_upside_down", "O_fcc", "N_fcc", "N2_top_Pt", "H2O_top_Pt"],
        "unseen_adsorbate": ["O_fcc", "N_fcc", "N2_top_Pt", "H2O_top_Pt"],
    }
    assert not [
        name
        for flag, names in expected.items()
        for name in names
        if flag not in rows[name]["flags"].split(";")
    ]
    assert [rows[name]["flags"] for name in ("H_fcc_Pt", "NO_fcc_Pt", "NO_fcc,_cell_doubled")] == [
        ""
    ] * 3
    assert (
        f"{sum(bool(row['flags']) for row in rows.values())} of 12 row(s) have flags" in outcome.err
    )
    energy, width = (
        {name: float(row[key]) for name, row in rows.items()}
        for key in ("energy_eV", "uncertainty_eV")
    )
    assert energy["NO_fcc,_cell_doubled"] == pytest.approx(2 * energy["NO_fcc_Pt"], abs=1e-4)
    assert energy["9_H_on_Pt"] / energy["H_fcc_Pt"] > 3
    assert width["9_H_on_Pt"] > 3 * width["H_fcc_Pt"]


@pytest.mark.xdist_group("trust")
def test_the_size_of_the_cell_hardly_matters(run):
    smallest, *others = segnn_ocp.predict(run.checkpoint, "surfaces/cell_sizes.extxyz")["energy"]
    assert np.ptp(others) < 0.02
    assert abs(smallest - others[0]) < 0.1


@pytest.mark.xdist_group("trust")
def test_the_calculator_screen_and_the_report_have_them_too(cli, run):
    atoms = alloys(1, 3)[0]
    atoms.symbols[35], atoms.calc = "Rh", SEGNNCalculator([run.checkpoint] * 2)
    atoms.get_potential_energy()
    assert "unseen_element" in atoms.calc.results["flags"]
    assert atoms.calc.results["uncertainty"] == pytest.approx(
        segnn_ocp.predict(run.checkpoint, atoms)["uncertainty"][0]
    )
    rows = csv_rows(
        cli("screen", run.checkpoint, "surfaces/pt111.vasp", "--molecule=H", "--molecule=O").out
    )
    assert list(rows[0])[-2:] == ["uncertainty_eV", "flags"]
    assert {(row["molecule"], bool(row["flags"])) for row in rows if row["site"] == "fcc"} == {
        ("H", False),
        ("O", True),
    }
    cli("report", run.checkpoint, "--out=report")
    assert csv_rows(Path("report/errors.csv").read_text())[0]["coverage"] == "91.0%"


@pytest.mark.xdist_group("trust")
def test_screen_on_a_covered_slab_gives_the_difference_of_two_predictions(trained, run):
    slab, members = ase.io.read("surfaces/pt_with_NO.vasp"), [trained, run.checkpoint]
    (ranking,) = segnn_ocp.screen(members, slab, "H", kinds="fcc")
    for candidate in ranking.candidates[:2]:
        pair = [candidate.structure.to_atoms(), slab]
        pair[0].set_tags(0)
        differences = [
            np.subtract(*segnn_ocp.predict(member, pair)["energy"]) for member in members
        ]
        assert (candidate.energy, candidate.spread) == pytest.approx(
            (np.mean(differences), np.std(differences, ddof=1)), abs=1e-4
        )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("fe100", {("top", "Fe"), ("bridge", "FeFe"), ("hollow", "FeFeFeFe")}),
        ("mos2", {("top", "S"), ("bridge", "SS"), ("hcp", "SSS"), ("fcc", "SSS")}),
        (
            "ni111_quarter_O",
            {("top", "O"), ("top", "Ni"), ("bridge", "NiNi"), ("hcp", "NiNiNi"), ("fcc", "NiNiNi")},
        ),
    ],
)
def test_sites_on_open_and_covered_surfaces(trained, name, expected):
    slab = ase.io.read(f"surfaces/{name}.vasp")
    (ranking,) = segnn_ocp.screen(trained, slab, "H")
    sites = [candidate.sites[0] for candidate in ranking.candidates]
    assert {
        (site.kind, "".join(slab.symbols[atom] for atom in site.atoms)) for site in sites
    } == expected


def test_a_model_that_averages_warns_of_another_size(cli, lmdb):
    no_roles = [
        "--model.tag_embedding=false",
        "--model.adsorbate_weight=1",
        "--model.skip_subsurface=false",
    ]
    said = cli(
        "--mode=train", *TINY, f"--dataset.train.src={lmdb}", "--timestamp-id=a", *no_roles
    ).err
    assert "averages over all atoms" in said
    systems = [slabs(1)[0].to_atoms() * (size, size, 1) for size in (1, 3)]
    for checkpoint in (
        "checkpoints/a/best_checkpoint.pt",
        ROOT / "tests/stored/v1/checkpoints/run/best_checkpoint.pt",
    ):
        with pytest.warns(DataWarning, match="drifts with the size of the cell"):
            segnn_ocp.predict(checkpoint, systems)


def test_a_checkpoint_without_calibration_has_flags_and_no_number(cli, trained, lmdb):
    outcome = cli("predict", trained.with_name("checkpoint.pt"), lmdb)
    assert {(row["uncertainty_eV"], row["flags"]) for row in csv_rows(outcome.out)} == {("", "")}
    assert "warning: There is no uncertainty" in outcome.err


@pytest.mark.parametrize("name", ["checkpoint.pt", "best_checkpoint.pt"])
def test_a_run_says_when_its_checkpoint_has_no_interval(cli, trained, tiny, name):
    said = cli("--mode=predict", *tiny, "--checkpoint", trained.with_name(name)).err
    assert ("There is no uncertainty" in said) == (name == "checkpoint.pt")
