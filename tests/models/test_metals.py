"""The shipped model, `metals`. What holds for any weights is in `test_sites.py`."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import add_adsorbate, bulk, fcc111, surface

import segnn_ocp
from segnn_ocp.config.files import read_config
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.storage.locations import checkpoint_path
from segnn_ocp.structures.seats.sizes import UNSTRAINED
from tests.support import ROOT, csv_rows, energies

CASES = ROOT / "tests/cases/surfaces"
# The lowest energy in eV: the shipped weights' own, and DFT's (Mamun et al. 2019).
KNOWN = {
    ("Pt", "O"): (1.4603, 1.42),
    ("Cu", "OH"): (0.2159, 0.19),
    ("Pt3Ni", "O"): (1.0372, 1.00),
    ("Ru", "N"): (-0.6824, -0.65),
    ("Ag3Pd", "CH3"): (1.0486, 1.06),
}


def lowest(*args, **kwargs):
    return [ranking.candidates[0] for ranking in segnn_ocp.screen("metals", *args, **kwargs)]


def slab_of(metal="Pt", size=2, strain=0.0, adsorbates=()):
    atoms = fcc111(metal, (size, size, 4), a=UNSTRAINED[metal], vacuum=9.0)
    for number, adsorbate in enumerate(adsorbates):
        add_adsorbate(atoms, adsorbate, 1.3, "fcc", offset=divmod(number, size))
    atoms.set_cell(atoms.cell.array * [1 + strain, 1 + strain, 1], scale_atoms=True)
    atoms.info = {}
    return atoms


@pytest.mark.parametrize(("crystal", "molecule"), KNOWN)
def test_its_predictions_are_held(crystal, molecule):
    (best,), (own, dft) = lowest(bulks=crystal, molecules=molecule), KNOWN[crystal, molecule]
    assert best.energy == pytest.approx(own, abs=2e-3)
    assert abs(best.energy - dft) < best.uncertainty < 0.5
    assert best.flags == ""


def test_no_weight_is_so_large_that_fine_tuning_or_rounding_upsets_it():
    weights = read_checkpoint("metals")["state_dict"]
    assert max(values.abs().max() for name, values in weights.items() if "weight" in name) < 30


def test_it_is_small_and_its_recipe_describes_it():
    assert checkpoint_path("metals").stat().st_size < 5e6
    assert (
        read_config(ROOT / "configs/is2re/finetune.yml")["model"].items()
        <= read_checkpoint("metals")["config"]["model"].items()
    )
    assert b"/tmp" not in checkpoint_path("metals").read_bytes()


@pytest.mark.parametrize("name", ["metals", "metals-2"])
def test_the_first_line_says_which_model_ran(cli, name):
    for words in (
        ["screen", name, "--bulk=Fe", "--molecule=N", "--molecule=H"],
        ["predict", name, CASES / "o_strains.extxyz"],
    ):
        said = cli(*words).err
        assert said.startswith("metals-2 gives BEEF-vdW energies")
        assert said.count("H2, CH4, H2O, N2 and H2S gas") == 1


def test_all_starting_heights_give_one_energy(cli):
    found = energies(cli("predict", "metals", CASES / "o_heights.extxyz").out)
    np.testing.assert_allclose(found, [found[0]] * 4, atol=1e-4)
    options = {"bulks": "Cu", "millers": "211", "molecules": "O"}
    (usual,), (high,) = lowest(**options), lowest(**options, height=3.0)
    assert high.energy == usual.energy
    assert np.linalg.norm(high.position - usual.position) > 1


def test_tension_strengthens_oxygen_on_every_late_metal():
    metals = ["Pt", "Pd", "Rh", "Ir", "Ru", "Os", "Cu", "Ag", "Au", "Ni", "Co", "Fe"]
    slabs = [slab_of(metal, 3, strain, "O") for metal in metals for strain in (-0.02, 0.02)]
    slopes = np.diff(segnn_ocp.predict("metals", slabs)["energy"])[::2] / 4  # eV for each 1%
    assert -0.12 < slopes[0] < -0.05
    assert slopes.max() < -0.01


def test_a_user_is_told_of_a_strained_slab(cli):
    outcome = cli("predict", "metals", CASES / "o_strains.extxyz")  # from -5 to +5%
    found = energies(outcome.out)
    assert np.diff(found).max() < 0
    assert 0.4 < found[0] - found[-1] < 1.2
    assert outcome.err.count("takes a = 3.95 Å as unstrained") == 4
    ase.io.write("slab.xyz", slab_of(strain=0.03))
    assert "+3.0% of strain" in cli("screen", "metals", "slab.xyz", "--molecule=O").err
    crystals = ["--bulk=Pt", "--bulk=Cu3Au", "--bulk=PdZn"]
    assert "strain" not in cli("screen", "metals", *crystals, "--molecule=O").err


def test_each_further_oxygen_binds_less_strongly():
    found = segnn_ocp.predict("metals", [slab_of(adsorbates="O" * n) for n in range(1, 5)])
    steps = np.diff(found["energy"] / np.arange(1, 5))
    assert 0.15 < steps.min() <= steps.max() < 0.5
    assert list(found["flags"]) == [""] * 4


def test_a_row_does_not_depend_on_the_other_molecules(cli):
    words = ["screen", "metals", "--bulk=Pt", "--molecule=O", "--sites=fcc"]
    (alone,) = csv_rows(cli(*words).out)
    assert alone in csv_rows(cli(*words, "--molecule=C6H6").out)


def test_large_cells_random_alloys_dopants_and_steps_are_not_flagged():
    random, doped = slab_of(size=4), slab_of("Cu", 4)
    random.symbols = np.random.default_rng(0).choice(["Pt", "Pd", "Ir"], len(random))
    doped.symbols[-1] = "Pd"
    molecules = ["O", "H", "CO"]
    found = lowest([random, doped], [*molecules, "NO"])
    found += lowest(bulks=["Pt", "Cu"], millers="211", molecules=molecules)
    assert [best.flags for best in found] == [""] * 14


def test_what_its_data_do_not_cover_is_flagged_and_has_a_wider_interval():
    oxide = surface(bulk("TiO", "rocksalt", 4.2, cubic=True), (0, 0, 1), 2, 9.0) * (2, 2, 1)
    (usual,) = lowest(slab_of(), "O")
    cases = {
        "unseen_element": lowest(oxide, "H"),
        "few_data": lowest(slab_of(size=3), ["CHO", "COH", "COOH"]),
        "unseen_coverage": lowest(slab_of(size=1), "OH"),
        "unlike_training": lowest(slab_of(strain=-0.18), "O"),
    }
    for flag, candidates in cases.items():
        for best in candidates:
            assert flag in best.flags
            assert best.uncertainty > 1.5 * usual.uncertainty
    between = slab_of(adsorbates="O")
    between.positions[-1] = between.positions[-2] + (0.75, 0, 1.8)
    assert "off_site" in segnn_ocp.predict("metals", between)["flags"][0]


def test_a_molecule_is_flagged_on_a_main_group_atom_for_which_it_has_few_data():
    doped = slab_of()
    doped.symbols[-1] = "Sn"
    for ranking in segnn_ocp.screen("metals", doped, ["OH", "O"], height=3.0):
        for candidate in ranking.candidates:
            is_on_tin = "Sn" in ranking.surface.neighbours(candidate.sites[0])
            assert ("few_data" in candidate.flags) == (is_on_tin and ranking.molecule.name == "OH")


def test_it_gives_no_energy_for_a_molecule_that_it_does_not_know(cli):
    molecules = [f"--molecule={name}" for name in ("OOH", "NH2", "NNH", "O")]
    outcome = cli("screen", "metals", "--bulk=Pt", "--bulk=Cu", *molecules, "--plot")
    assert outcome.err.count("metals-2 does not know") == 3
    rows = csv_rows(outcome.out)
    for row in rows:
        is_unknown = row["molecule"] != "O"
        assert np.isnan(float(row["energy_eV"])) == is_unknown
        assert ("unseen_adsorbate" in row["flags"]) == is_unknown
    assert len(list(Path("sites").glob("*.png"))) == 3  # two maps of O, and the overview


def test_a_flagged_first_choice_shows_its_flag_everywhere(cli, monkeypatch):
    titles = []
    monkeypatch.setattr("matplotlib.axes.Axes.set_title", lambda _, text, **__: titles.append(text))
    words = ["screen", "metals", "--bulk=Cu", "--molecule=COOH", "--molecule=O"]
    said = cli(*words, "--out-structures=best", "--plot=map.png").err
    assert "the first choice has flags for COOH on Cu(111) (few_data)" in said
    assert ["few_data" in title for title in titles] == [True, False]
    names = sorted(path.name for path in Path("best").glob("[0-9]*"))
    assert ["FLAGGED_few_data" in name for name in names] == [True, False]
    cli(*words, "--out-structures=best.extxyz")
    flags = [atoms.info.get("flags") for atoms in ase.io.read("best.extxyz", ":")]
    assert flags == ["few_data", None]


def test_the_references_can_be_chosen(cli, refused, trained):
    words = ["screen", "metals", "--bulk=Pt", "--molecule=CO", "--molecule=O", "--molecule=H"]
    outcome = cli(*words, "--reference=CO", "--reference=O2")
    assert "H2, CO, O2, N2 and H2S gas" in outcome.err
    found = {row["molecule"]: float(row["energy_eV"]) for row in csv_rows(outcome.out)[::-1]}
    assert found["CO"] == pytest.approx(-1.46, abs=0.15)  # PengRole2020 of Catalysis-Hub
    usual = {row["molecule"]: float(row["energy_eV"]) for row in csv_rows(cli(*words).out)[::-1]}
    assert found["O"] == pytest.approx(usual["O"] - 5.45 / 2)
    assert found["H"] == usual["H"]
    oxygen = slab_of(adsorbates="OO")
    energy, against_o2 = (
        segnn_ocp.predict("metals", oxygen, references=gas)["energy"] for gas in ("H2O", "O2")
    )
    assert against_o2 == pytest.approx(energy - 5.45)
    assert "not 'Ar'" in refused(*words, "--reference=Ar")
    assert "both supply C" in refused(*words, "--reference=CO", "--reference=CO2")
    assert "needs a shipped model" in refused(words[0], trained, *words[2:], "--reference=CO")


@pytest.mark.parametrize(
    ("crystal", "molecule", "dft"),  # HoffmannFramework2016 and PengRole2020 of Catalysis-Hub
    [("Pt", "NO", -1.41), ("Pd", "NO", -2.05), ("Cu", "NO", -0.88), ("Cu", "CHO", 0.18)],
)
def test_molecules_that_the_alloys_lack_are_on_their_scale(crystal, molecule, dft):
    (best,) = lowest(bulks=crystal, molecules=molecule, references=["CO", "NO"])
    assert best.energy == pytest.approx(dft, abs=0.25)


def test_its_name_works_wherever_a_checkpoint_does(cli, lmdb):
    atoms = lowest(slab_of(), "O")[0].structure.to_atoms()
    atoms.calc = segnn_ocp.SEGNNCalculator("metals")
    ase.io.write("oxygen.xyz", atoms)
    (new,), (old,), (both,) = (
        energies(cli("predict", *models, "oxygen.xyz").out)
        for models in (["metals"], ["metals-1"], ["metals", checkpoint_path("metals-1")])
    )
    assert new == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
    assert both == pytest.approx((new + old) / 2, abs=1e-5)
    flags = ["--config-yml=configs/is2re/finetune.yml", "--checkpoint=metals"]
    assert "val  energy_mae" in cli("--mode=validate", *flags, f"--dataset.val.src={lmdb}").out
    cli("export", "metals", "--to=fairchem1", "--out=copy.pt")
    assert energies(cli("predict", "copy.pt", "oxygen.xyz").out) == pytest.approx([new], abs=1e-5)


@pytest.mark.parametrize("config", ["finetune", "finetune_1"])  # a user may have copied the second
def test_fine_tuning_starts_from_its_weights_and_flags_what_only_it_knew(cli, config):
    slabs = [slab_of(metal, adsorbates="O") for metal in ("Pt", "Cu", "Pd", "Ti")]
    for energy, slab in enumerate(slabs):
        slab.info = {"y_relaxed": float(energy)}
    ase.io.write("mine.extxyz", slabs[:3])
    flags = ["--mode=train", f"--config-yml=configs/is2re/{config}.yml", "--checkpoint=metals"]
    flags += ["--dataset.train.src=mine.extxyz", "--dataset.val.src=mine.extxyz"]
    flags += ["--timestamp-id=mine", "--optim.lr_initial=1e-9"]
    said = cli(*flags, "--optim.max_epochs=1").err
    assert ("not the config's" in said) == (config == "finetune_1")
    assert "Resuming" in cli(*flags, "--optim.max_epochs=2").err
    mine, shipped = map(read_checkpoint, ["checkpoints/mine/best_checkpoint.pt", "metals"])
    for name in shipped["state_dict"].keys() - {"adsorbate_offsets"}:
        assert torch.allclose(mine["state_dict"][name], shipped["state_dict"][name], atol=1e-5)
    with pytest.warns(UserWarning, match="Ti never occurred"):
        found = segnn_ocp.predict("checkpoints/mine/best_checkpoint.pt", slabs)["flags"]
    assert ["unseen_element" in words for words in found] == [False, False, False, True]
