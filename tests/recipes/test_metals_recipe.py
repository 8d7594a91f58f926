"""The recipe of the shipped model, on a few generated surfaces."""

import gzip
import io
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import add_adsorbate, fcc111, fcc211

import segnn_ocp
from recipes.metals import lattices
from recipes.metals.__main__ import main
from recipes.metals.interval import Case, fitted_interval
from recipes.metals.refitting import ridge_fit
from recipes.metals.samples import Group
from recipes.metals.sources import SOURCES, records_of
from recipes.metals.surfaces import read_frames
from recipes.metals.trainer import matched
from segnn_ocp.catalysis.surfaces.lattices import lattice_constants
from tests.support import csv_rows

LATTICES = {"Cu": 3.6, "Pt": 3.95}
# One layer of each slab, which has three.
LAYERS = {"train": ["Cu4", "Pt4", "Cu2Pt2", "Cu3Pt"], "val": ["Pt3Cu", "Pt2Cu2"]}
FREE_ATOM = -5.0  # eV, by which the references of a further source differ
ENERGY_OF_CO = 1.8  # eV; only a further source has it
SMALL = [
    "model.num_layers=1",
    "model.irreps_hidden=8x0e+2x1o",
    "optim.max_epochs=20",
    "optim.eval_every_epochs=20",
    "optim.batch_size=2",
    "optim.lr_initial=0.02",
    "optim.ema_decay=null",
]


def slab(layer):
    symbols = ase.Atoms(layer).get_chemical_symbols() * 3
    atoms = fcc111("Cu", (2, 2, 3), a=np.mean([LATTICES[name] for name in symbols]), vacuum=9.0)
    return ase.Atoms(symbols, atoms.positions, cell=atoms.cell, pbc=True, info={"id": layer})


def energy(layer, adsorbate):
    """Oxygen binds less strongly the more platinum there is."""
    return -0.3 if adsorbate == "H" else 1.0 + 0.25 * ase.Atoms(layer).symbols.count("Pt")


def write_frames(path, frames):
    text = io.StringIO()
    ase.io.write(text, frames, format="extxyz")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(text.getvalue().encode()))


def write_data(data):
    folder = data / "metals"
    rows = ["surface,split,adsorbate,energy_eV,site"]
    for split, layers in LAYERS.items():
        write_frames(folder / f"slabs_{split}.extxyz.gz", list(map(slab, layers)))
        rows += [f"{a},{split},{b},{energy(a, b)}," for a in layers for b in ("H", "O")]
    rows.append("Pt4,train,O,3.0,top|Pt")
    (folder / "energies.csv.gz").write_bytes(gzip.compress("\n".join(rows).encode()))
    inferred = slab("Cu4")
    inferred.info = {
        "surface": "Cu4",
        "adsorbate": "O",
        "y_relaxed": 1.0,
        "site": "hollow|Cu_Cu_Cu|FCC",
    }
    write_frames(folder / "sites_inferred.extxyz.gz", [inferred])
    step = fcc211("Cu", (3, 2, 3), a=3.6, vacuum=9.0)
    edge = step.positions[step.positions[:, 2].argmax()]
    step += ase.Atoms("H", [edge + np.array([0, 0, 1.5])], tags=[2])
    step.info = {"surface": "Cu_211", "adsorbate": "H", "y_relaxed": 0.2}
    with_co = step[:-1] + ase.Atoms("CO", np.add(edge, [[0, 0, 1.9], [0, 0, 3.05]]), tags=[2, 2])
    with_co.info = {"surface": "Cu_211", "adsorbate": "CO", "y_relaxed": ENERGY_OF_CO}
    write_frames(folder / "steps.extxyz.gz", [step, with_co])
    others = []
    for layer in ("Cu4", "Pt4"):
        others.append(fcc111(layer[:2], (2, 2, 3), a=LATTICES[layer[:2]], vacuum=9.0))
        others[-1].set_tags(0)
        add_adsorbate(others[-1], ase.Atoms("O", tags=[2]), 1.3, "fcc")
        label = energy(layer, "O") + FREE_ATOM
        others[-1].info = {"surface": f"{layer}_111", "adsorbate": "O", "y_relaxed": label}
    write_frames(data / "surfaces/open/strain_ligand.extxyz.gz", others)


def test_it_makes_a_committee_that_screens_and_lattice_constants(cli, monkeypatch):
    write_data(Path("data"))
    for source in SOURCES.keys() - {"steps", "strain_ligand"}:
        monkeypatch.delitem(SOURCES, source)
    monkeypatch.setattr(lattices, "_STEPS", 100)
    words = ["data", "--out=made", *(f"--set={setting}" for setting in SMALL)]
    main([*words, "--seeds", "1", "--only-train"])
    assert not Path("made/metals.pt").exists()
    main([*words, "--seeds", "0", "1"])
    assert str(Path.cwd()).encode() not in Path("made/metals.pt").read_bytes()

    errors = []
    for ranking in segnn_ocp.screen("made/metals.pt", map(slab, LAYERS["val"]), ["H", "O"]):
        best = ranking.candidates[0]
        errors.append(abs(best.energy - energy(ranking.surface.slab.id, ranking.molecule.name)))
        assert best.uncertainty >= 0.05
    # The best constant is off by 0.96 eV, and the other source's references must not leak in.
    assert np.mean(errors) < 0.25
    with_co = read_frames(Path("data/metals/steps.extxyz.gz"))[1]
    (found,) = segnn_ocp.predict("made/metals.pt", with_co)["energy"]
    assert found == pytest.approx(ENERGY_OF_CO, abs=0.1)
    outcome = cli("screen", "made/metals.pt", "--bulk=Cu", "--molecule=COOH")
    assert "BEEF-vdW" in outcome.err
    assert all("few_data" in row["flags"] for row in csv_rows(outcome.out))

    fit = json.loads(Path("made/lattices.json").read_text())
    for metal, constant in LATTICES.items():
        assert lattice_constants({metal: 1}, fit)[0] == pytest.approx(constant, rel=0.01)


def test_the_model_that_is_used_predicts_as_the_one_that_was_trained(monkeypatch):
    """Training has its own way through a batch, in which all molecules share a seat."""
    write_data(Path("data"))
    for source in SOURCES.keys() - {"steps"}:
        monkeypatch.delitem(SOURCES, source)
    monkeypatch.setattr(lattices, "_STEPS", 1)
    settings = [*SMALL, "optim.max_epochs=2", "optim.eval_every_epochs=2"]
    data = str(Path("data").absolute())  # the samples are cached by this name
    main([data, "--out=made", "--seeds=0", *(f"--set={setting}" for setting in settings)])
    errors = [
        ranking.candidates[0].energy - energy(ranking.surface.slab.id, ranking.molecule.name)
        for ranking in segnn_ocp.screen("made/metals.pt", map(slab, LAYERS["val"]), ["H", "O"])
    ]
    (validation,) = csv_rows(Path("made/results/seed0/history.csv").read_text())
    assert np.abs(errors).mean() == pytest.approx(float(validation["energy_mae"]), abs=1e-4)


def test_a_slab_that_a_source_has_shifted_is_not_averaged_with_the_others():
    frames = [fcc111("Pt", (2, 2, 3), a=3.95, vacuum=9.0) for _ in range(2)]
    for atoms in frames:
        atoms.set_tags(0)
        add_adsorbate(atoms, ase.Atoms("H", tags=[2]), 1.0, "fcc")
        atoms.info = {"surface": "Pt_111", "adsorbate": "H", "y_relaxed": 0.0}
    frames[1].positions[:6] = frames[1].positions[5::-1].copy()
    write_frames(Path("data/metals/steps.extxyz.gz"), frames)
    records = [record for group in records_of(Path("data"), "steps", "train") for record in group]
    for record, atoms in zip(records, frames, strict=True):
        np.testing.assert_allclose(record.structure.positions, atoms.positions, atol=1e-5)


def test_an_energy_without_a_site_goes_to_the_candidate_that_explains_it_best():
    fits = np.array([[True, False, False, False], [True, True, True, True]])
    group = Group(None, np.array([2.0, 1.0]), fits, np.array([True, False]), np.zeros(4, bool))
    labels, weights, _ = matched(group, predicted=np.array([1.0, 1.2, 0.5, 3.0]))
    assert labels[:2].tolist() == [2.0, 1.0]
    assert weights[0] > weights[1] > 0
    # Of the two others, only the one below the lowest energy is pushed up.
    assert labels[2] > 1.0
    assert weights[2] > weights[3] == 0


def test_a_saddle_point_is_no_bound_for_the_other_sites():
    is_upright = np.array([False, True])
    group = Group(None, np.array([2.0]), is_upright[None], np.array([True]), is_upright)
    _, weights, has_minimum = matched(group, predicted=np.array([1.5, 2.0]))
    assert (weights.tolist(), has_minimum) == ([0, 1], False)


def test_a_refit_finds_the_weights_and_keeps_the_scale_of_the_first_source():
    factors = np.random.default_rng(0).normal(1.0, 1.0, (2000, 3))
    sources = np.repeat(["cheat_pure", "coverage_hoffmann"], 1000)
    labels = factors @ [0.5, -1.0, 0.0] + np.where(sources == "cheat_pure", FREE_ATOM, 0.3)
    weights, constant = ridge_fit(factors, labels, sources)
    assert [*weights, constant] == pytest.approx([0.5, -1.0, 0.0, 0.3], abs=0.01)


def test_the_interval_follows_each_adsorbates_errors_and_the_disagreement():
    rng = np.random.default_rng(0)
    cases = [
        Case(name, rng.normal(0, floor + x), x)
        for name, floor in (("H", 0.05), ("N", 0.15))
        for x in rng.exponential(0.1, 3000)
    ]
    narrowest, widening, widest = fitted_interval(cases)
    deviations = 1.5 * 1.645  # half as much again as covers 90%
    assert widening == pytest.approx(deviations, rel=0.15)
    floors = np.array([narrowest["H"], narrowest["N"]]) / deviations
    assert floors == pytest.approx([0.05, 0.15], abs=0.015)
    assert narrowest["H"] < narrowest["NO"] < narrowest["N"] == narrowest["COOH"]
    widths = [narrowest[c.adsorbate] + widening * c.disagreement for c in cases]
    assert np.mean(np.greater(widths, widest)) == pytest.approx(0.05, abs=0.005)
