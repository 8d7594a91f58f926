"""The first shipped model, `metals-1`, and the one-way messages that it uses."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import add_adsorbate, bulk, fcc111, surface

import segnn_ocp
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.support import csv_rows, orthogonal

# The lowest energy in eV: the shipped weights' own, and DFT's (Mamun et al. 2019).
KNOWN = {
    ("Pt", "O"): (1.4281, 1.42),
    ("Cu", "OH"): (0.1380, 0.19),
    ("Pt3Ni", "O"): (1.0592, 1.00),
    ("Ru", "N"): (-0.6786, -0.65),
    ("Ag3Pd", "CH3"): (1.0399, 1.06),
}


def lowest(*args, **kwargs):
    return [ranking.candidates[0] for ranking in segnn_ocp.screen("metals-1", *args, **kwargs)]


@pytest.mark.parametrize(("crystal", "molecule"), KNOWN)
def test_its_predictions_are_held(crystal, molecule):
    (best,), (own, dft) = lowest(bulks=crystal, molecules=molecule), KNOWN[crystal, molecule]
    assert best.energy == pytest.approx(own, abs=2e-3)
    assert abs(best.energy - dft) < best.uncertainty < 0.7
    assert best.flags == ""


def test_the_command_names_the_references_once(cli):
    outcome = cli("screen", "metals-1", "--bulk=Fe", "--molecule=N", "--molecule=H")
    assert outcome.err.startswith("metals-1 gives")
    assert outcome.err.count("H2, CH4, H2O, N2 and H2S gas") == 1
    assert "In nature it is bcc" in outcome.err
    assert [row["slab"] for row in csv_rows(outcome.out)] == ["Fe(111)"] * 8


def platinum(size=2, layers=3):
    return fcc111("Pt", (size, size, layers), a=3.95, vacuum=9.0)


def test_the_size_thickness_and_orientation_of_the_slab_hardly_matter():
    turned = platinum()
    turned.set_cell(turned.cell.array @ orthogonal(True).numpy(), scale_atoms=True)
    slabs = [platinum(), platinum(5), turned, platinum(layers=6)]
    usual, wide, turned, thick = (best.energy for best in lowest(slabs, "O"))
    assert [wide, turned] == pytest.approx([usual] * 2, abs=1e-4)
    assert thick == pytest.approx(usual, abs=0.08)


def test_what_its_data_do_not_cover_is_flagged_and_has_a_wider_interval():
    oxide = surface(bulk("TiO", "rocksalt", 4.2, cubic=True), (0, 0, 1), 2, 9.0) * (2, 2, 1)
    (usual,), cases = (
        lowest(platinum(), "O"),
        {
            "unseen_element": lowest(oxide, "H"),
            "unseen_adsorbate": lowest(platinum(), "CO") + lowest(platinum(), "NO"),
            "unseen_facet": lowest(bulks="Pt", millers=["100", "110", "211"], molecules="O"),
            "unseen_coverage": lowest([platinum(1), platinum(4)], "O"),
        },
    )
    for flag, candidates in cases.items():
        assert all(
            flag in best.flags and best.uncertainty > 1.5 * usual.uncertainty for best in candidates
        ), flag
    assert (
        min(best.uncertainty for best in (*cases["unseen_adsorbate"], cases["unseen_coverage"][0]))
        > 2
    )


def test_sharing_a_slab_among_candidates_changes_no_energy():
    slab = platinum(3)
    slab.symbols[[3, 20, 22]] = "Ni"
    (ranking,) = segnn_ocp.screen("metals-1", slab, "CH3", tilts=[0, 20])
    systems, model = (
        [c.structure.to_atoms() for c in ranking.candidates],
        segnn_ocp.load_model("metals-1", "cpu"),
    )
    assert len(systems) > 40
    with torch.no_grad():
        alone = model(model.batch(systems[::7], adsorbate="last:4"))["energy"]
    np.testing.assert_allclose([c.energy for c in ranking.candidates[::7]], alone, atol=1e-4)


def test_its_energy_adds_up_and_overlaps_far_from_the_adsorbate_are_seen(trained):
    atoms = platinum(6)
    add_adsorbate(atoms, "O", 1.3, "fcc")
    atoms.set_tags(0)
    single, double = segnn_ocp.predict("metals-1", [atoms, atoms * (2, 1, 1)])["energy"]
    assert double == pytest.approx(2 * single, abs=1e-4)
    near = atoms.copy()
    near.positions[21] = near.positions[20] + (0.9, 0, 0)
    assert "overlapping" in segnn_ocp.predict("metals-1", [atoms, near])["flags"][1]
    near.positions[21] = near.positions[20]
    for model in ("metals-1", trained):
        with pytest.raises(segnn_ocp.UserError, match="on top of each other"):
            segnn_ocp.predict(model, [near, near])


def test_fine_tuning_starts_from_its_weights_and_flags_what_only_it_knew(cli):
    slabs = [fcc111(metal, (2, 2, 3), vacuum=8.0) for metal in ("Pt", "Cu", "Pd")]
    slabs.append(fcc111("Ti", (2, 2, 3), a=4.1, vacuum=8.0))
    for energy, slab in enumerate(slabs):
        add_adsorbate(slab, "O", 1.3, "fcc")
        slab.info = {"y_relaxed": float(energy)}
    ase.io.write("mine.extxyz", slabs[:3])
    flags = [
        "--mode=train",
        "--config-yml=configs/is2re/finetune_1.yml",
        "--checkpoint=metals-1",
        "--timestamp-id=mine",
    ]
    flags += ["--dataset.train.src=mine.extxyz", "--dataset.val.src=mine.extxyz"]
    assert (
        "not the config's" not in cli(*flags, "--optim.max_epochs=1", "--optim.lr_initial=1e-9").err
    )
    assert "Resuming" in cli(*flags, "--optim.max_epochs=2", "--optim.lr_initial=1e-9").err
    mine, shipped = (
        read_checkpoint("checkpoints/mine/best_checkpoint.pt"),
        read_checkpoint("metals-1"),
    )
    assert (
        mine["config"]["model"]["relaxed_position_head"] and not mine["config"]["model"]["one_way"]
    )
    for name in shipped["state_dict"].keys() - {"adsorbate_offsets"}:
        assert torch.allclose(mine["state_dict"][name], shipped["state_dict"][name], atol=1e-5)
    with pytest.warns(UserWarning, match="Ti never occurred"):
        found = segnn_ocp.predict("checkpoints/mine/best_checkpoint.pt", slabs)["flags"]
    assert ["unseen_element" in words for words in found] == [False, False, False, True]


def test_a_run_that_started_when_it_was_called_metals_resumes_with_the_same_command(cli, lmdb):
    flags = ["--mode=train", "--timestamp-id=mine", f"--dataset.train.src={lmdb}"]
    first = ["--config-yml=configs/is2re/finetune_1.yml", "--checkpoint=metals-1"]
    cli(*flags, *first, "--optim.max_epochs=1")
    path = Path("checkpoints/mine/checkpoint.pt")
    before = read_checkpoint(path)
    before["segnn_ocp"]["started_from"] = "/elsewhere/segnn_ocp/models/shipped/metals.pt"
    write_checkpoint(path, before)
    now = ["--config-yml=configs/is2re/finetune.yml", "--checkpoint=metals"]
    assert "Resuming" in cli(*flags, *now, "--optim.max_epochs=2").err
    after = read_checkpoint(path)
    assert after["step"] == 2 * before["step"]
    assert after["config"]["model"] == before["config"]["model"]
