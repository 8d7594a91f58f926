"""Dipoles, extents, weighted means and differences, and fine-tuning on other targets."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk, molecule

import segnn_ocp
from segnn_ocp.errors import UserError
from segnn_ocp.models import pieces
from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.models.charges import Distribution, nuclear_extent, unit_size
from segnn_ocp.results.predictions import unit_suffix
from segnn_ocp.structures.batch import collate
from segnn_ocp.structures.structure import as_structure
from tests.support import assert_exact, csv_rows, orthogonal

NEGATIVITY = {1: 2.2, 6: 2.55, 7: 3.04, 8: 3.44}
TARGETS = {
    "mu": {"pooling": "dipole", "unit": "D"},
    "dipole": {"pooling": "dipole", "type": "vector", "unit": "e Å"},
    "r2": {"pooling": "extent", "unit": "bohr²"},
    "homo": {"pooling": "weighted_mean", "unit": "meV"},
    "lumo": {"pooling": "weighted_mean", "unit": "meV"},
    "gap": {"difference": ["lumo", "homo"], "unit": "meV"},
    "u": {"pooling": "sum", "unit": "eV"},
    "h": {"pooling": "sum", "unit": "eV"},
    "pv": {"difference": ["h", "u"], "unit": "eV"},
}
CONFIG = "configs/properties/small.yml"
SMALL = {
    "model.num_layers": 1,
    "model.irreps_hidden": "24x0e+6x1o",
    "optim.batch_size": 8,
    "optim.lr_initial": 0.01,
    "optim.eval_every_epochs": 50,
}


def labelled(count, seed=0):
    """By point charges that flow to the more negative atom."""
    rng = np.random.default_rng(seed)
    names = ["H2O", "NH3", "H2CO", "CH3OH", "HCN", "CH3CN", "HCOOH", "C2H6"]
    found = [molecule(names[index % len(names)]) for index in range(count)]
    for atoms in found:
        atoms.positions += rng.normal(0, 0.03, atoms.positions.shape)
        pull = np.array([NEGATIVITY[z] for z in atoms.numbers])
        charges = ((pull - pull[:, None]) * np.exp(-(atoms.get_all_distances() ** 2) / 2)).sum(1)
        offsets = atoms.positions - np.average(atoms.positions, axis=0, weights=atoms.numbers)
        extent = (atoms.numbers - charges) @ (offsets**2).sum(1) + atoms.numbers.sum() / 2
        homo, lumo, u = -3000 * pull.max(), 2000 * charges.max(), charges @ charges - pull.sum()
        atoms.info = {
            "dipole": charges @ offsets,
            "mu": np.linalg.norm(charges @ offsets) / units.Debye,
            "r2": extent / units.Bohr**2,
            **{"homo": homo, "lumo": lumo, "gap": lumo - homo},
            **{"u": u, "h": u + len(atoms) + charges.max(), "pv": len(atoms) + charges.max()},
        }
    return found


@pytest.fixture(scope="module", params=["molecules", "small"])
def run(request, tmp_path_factory):
    return segnn_ocp.train(
        {"includes": [f"configs/properties/{request.param}.yml"], "targets": TARGETS},
        train=labelled(48),
        val=labelled(16, seed=1),
        overrides={**SMALL, "optim.max_epochs": 25},
        run_dir=tmp_path_factory.mktemp("molecules"),
    )


def exactly(run, *molecules):
    model = segnn_ocp.load_model(run.checkpoint, dtype="float64")
    with torch.no_grad():
        return model(model.batch(molecules))


def test_all_are_learned_and_predict_reproduces_the_scores(run):
    given = labelled(16, seed=1)
    found = segnn_ocp.predict(run.checkpoint, given)
    for name in TARGETS:
        true = np.array([atoms.info[name] for atoms in given])
        error = np.abs(found[name] - true).mean()
        assert error == pytest.approx(run.metrics["val"][f"{name}_mae"], rel=1e-2, abs=1e-4)
        assert error < 0.25 * true.std(), name


@pytest.mark.parametrize("reflect", [False, True])
def test_a_dipole_turns_with_the_molecule_and_nothing_else_changes(run, reflect):
    atoms, turn = molecule("CH3CONH2"), orthogonal(reflect)
    moved = atoms[::-1]
    moved.positions = moved.positions @ turn.numpy().T + [300.0, -20.0, 7.0]
    found = exactly(run, atoms, moved)
    assert found["mu"][0] > 0.5
    assert_exact(found["dipole"][1], found["dipole"][0] @ turn.T)
    for name in TARGETS.keys() - {"dipole"}:
        assert_exact(found[name][1], found[name][0])


def test_the_targets_agree_with_each_other(run):
    found = exactly(run, molecule("CH3CONH2"), molecule("C5H5N"), molecule("C6H6"))
    close = {"rtol": 1e-6, "atol": 1e-5}
    torch.testing.assert_close(found["gap"], found["lumo"] - found["homo"], **close)
    torch.testing.assert_close(found["pv"], found["h"] - found["u"], **close)
    torch.testing.assert_close(found["mu"] * units.Debye, found["dipole"].norm(dim=1), **close)
    assert found["mu"][2] < 1e-4  # benzene has a centre of inversion


def test_two_distant_copies_have_the_values_that_follow_from_one(run):
    one = molecule("CH3CONH2")
    copy = one.copy()
    copy.translate([0, 0, 40.0])
    found = exactly(run, one, one + copy)
    for name, factor in (("dipole", 2), ("u", 2), ("homo", 1), ("gap", 1)):
        assert_exact(found[name][1], factor * found[name][0])
    parallel_axes = 2 * one.numbers.sum() * (20.0 / units.Bohr) ** 2
    assert found["r2"][1] - 2 * found["r2"][0] == pytest.approx(parallel_axes, rel=1e-6)


def test_a_batch_that_is_too_large_is_not_cut_through_a_molecule(run, monkeypatch):
    chain = molecule("CH3CONH2")
    chain.cell = [6, 6, 6]
    chain = chain.repeat((12, 1, 1))
    whole = exactly(run, chain)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1)
    assert_exact(exactly(run, chain), whole)


def test_the_formulas_are_those_of_displaced_electrons():
    """Each atom's electrons sit at one point beside its nucleus, which makes its dipole."""
    rng = np.random.default_rng(0)
    numbers = np.array([8, 6, 1, 1])
    positions, shifts, charges = rng.normal(size=(4, 3)), rng.normal(size=(4, 3)), rng.random(4)
    electrons = numbers - (charges - charges.mean())
    given = (numbers, charges[:, None], -electrons[:, None] * shifts, positions, np.zeros(4, int))
    distribution = Distribution.neutral(*map(torch.from_numpy, given), count=1)
    centre = np.average(positions, axis=0, weights=numbers)
    dipole = numbers @ positions - electrons @ (positions + shifts)
    extent = electrons @ ((positions + shifts - centre) ** 2 - shifts**2).sum(1)
    np.testing.assert_allclose(distribution.dipole_shares().sum(0), dipole)
    assert distribution.extent_shares().sum() == pytest.approx(extent)
    assert nuclear_extent(np.array([1, 1]), np.array([[5, 0, 0], [7, 0, 0]])) == 2


def test_units_are_read_as_typed_and_written_plainly():
    typed = [("dipole", "Debye"), ("dipole", "e*Angstrom"), ("extent", "Bohr^2"), ("extent", "A2")]
    sizes = [unit_size(*pair) for pair in typed]
    assert sizes == pytest.approx([0.208194, 1, 0.280029, 1], rel=1e-5)
    named = ["bohr³", "cal/(mol K)", "e Å", "cm⁻¹", ""]
    assert [*map(unit_suffix, named)] == ["_bohr3", "_cal_per_mol_K", "_e_A", "_cm-1", ""]


def test_columns_have_units_if_the_model_says_so(cli, run):
    molecule("CH3OH").write("methanol.xyz")
    (row,) = csv_rows(cli("predict", run.checkpoint, "methanol.xyz").out)
    has_units = segnn_ocp.load_model(run.checkpoint).model.unit_in_columns
    assert list(row)[4:6] == (["mu_D", "dipole_x_e_A"] if has_units else ["mu", "dipole_x"])
    assert list(row.items())[-1] == ("flags", "")


def test_a_periodic_structure_has_no_such_dipole(run):
    with pytest.raises(UserError, match="it is periodic"):
        segnn_ocp.predict(run.checkpoint, bulk("C"))


@pytest.mark.slow
@pytest.mark.one_stack
def test_an_export_gives_the_same(cli, run):
    atoms = molecule("CH3CONH2")
    cli("export", run.checkpoint, "--out=model.pt2")
    batch = segnn_ocp.load_model(run.checkpoint).batch(atoms)
    inputs = batch.numbers, batch.positions, batch.cells[0], batch.senders, batch.receivers
    exported = torch.export.load("model.pt2").module()(*inputs, batch.shifts, batch.tags)
    found = segnn_ocp.predict(run.checkpoint, atoms)
    for name in TARGETS:
        np.testing.assert_allclose(exported[name], found[name][0], rtol=1e-4, atol=1e-4)


def barely_tuned(run, given, targets=None, **options):
    return segnn_ocp.train(
        {"includes": [CONFIG], **({"targets": targets} if targets else {})},
        train=given,
        val=given,
        checkpoint=run.checkpoint,
        overrides={"optim.max_epochs": 1, "optim.lr_initial": 1e-9},
        **options,
    )


def test_fine_tuning_takes_some_targets_in_other_units_and_new_ones(run):
    given = labelled(16, seed=2)
    before = segnn_ocp.predict(run.checkpoint, given)
    for row, atoms in enumerate(given):
        homo, lumo = before["homo"][row] / 1000 - 2, before["lumo"][row] / 1000 + 1
        atoms.info = {"homo": homo, "lumo": lumo, "gap": lumo - homo, "size": len(atoms)}
        atoms.info["moment"] = before["dipole"][row] / units.Debye
    targets = {
        "size": {"pooling": "mean"},
        "moment": {"pooling": "dipole", "type": "vector", "unit": "D"},
        **{name: {**TARGETS[name], "unit": "eV"} for name in ("gap", "lumo", "homo")},
    }
    tuned = barely_tuned(run, given, targets, timestamp_id="a")
    found = segnn_ocp.predict(tuned.checkpoint, given)
    assert found.keys() & TARGETS.keys() == {"gap", "lumo", "homo"}
    for name in ("gap", "lumo", "homo", "moment"):
        np.testing.assert_allclose(found[name], [atoms.info[name] for atoms in given], atol=1e-4)
    assert barely_tuned(run, given, targets, timestamp_id="a").metrics == tuned.metrics


def test_fine_tuning_warns_of_labels_that_seem_to_be_in_another_unit(run, caplog):
    given = labelled(8)
    barely_tuned(run, given)
    assert "give their unit" not in caplog.text
    for atoms in given:
        atoms.info["homo"] /= 1000
    barely_tuned(run, given)
    assert "If yours are not in meV, give their unit" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--targets.mu.unit=eV"], "needs one of the units D, e Å, e bohr"),
        (["--targets.r2.type=vector"], "extent gives a scalar"),
        (["--targets.gap.difference=[lumo,lumo]"], "two of the scalar targets"),
        (["--targets.gap.difference=[lumo,pv]"], "two of the scalar targets"),
        (["--targets.gap.difference=[lumo,u]"], "the same unit as lumo and u"),
        (["--targets.gap.pooling=mean"], "takes no pooling"),
        (["--dataset.train.transforms.normalizer.mu.mean=1"], "takes none"),
        (["--model.shared_head=true", "--model.irreps_hidden=8x0e"], "needs vectors"),
    ],
)
def test_mistakes_are_named(refused, flags, message):
    ase.io.write("mine.extxyz", labelled(5))
    run = ["--mode=train", f"--config-yml={CONFIG}", "--dataset.train.src=mine.extxyz"]
    assert message in refused(*run, f"--targets={TARGETS}", *flags)


def test_far_messages_reach_to_the_cutoff_fade_there_and_need_no_table():
    torch.manual_seed(0)
    settings = {"cutoff": 6.0, "message_cutoff": 2.0, "smooth_cutoff": True, "norm": None}
    settings |= {"embedding": "density", "far_channels": 4, "irreps_hidden": "8x0e+3x1o"}
    model = AtomsSEGNN(num_layers=2, target=None, targets={"q": {"level": "atom"}}, **settings)
    model.double().requires_grad_(False)

    def on_first_atom(*places, table=True):
        atoms = Atoms(f"O{len(places)}", [(x, 0, 0) for x in places])
        batch = collate([as_structure(atoms, 0)], model.input_rule, np.float64)
        batch.edge_table = batch.edge_table if table else None
        return model(batch)["q"][0].item()

    pair = on_first_atom(0, 3)
    assert abs(on_first_atom(0, 3, 7) - pair) > 1e-6  # only by way of the second atom
    assert on_first_atom(0, 3, 8.9999) == pytest.approx(pair, abs=1e-9)
    assert on_first_atom(0, 3, 7, table=False) == pytest.approx(on_first_atom(0, 3, 7), abs=1e-12)
