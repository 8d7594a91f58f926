"""The recipe of the shipped model, on a few generated surfaces."""

import gzip
import io
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import fcc111, fcc211

import segnn_ocp
from recipes.metals import lattices
from recipes.metals.__main__ import main
from recipes.metals.surfaces import Group
from recipes.metals.trainer import matched
from segnn_ocp.catalysis.surfaces.lattices import lattice_constants
from tests.support import csv_rows

LATTICES = {"Cu": 3.6, "Pt": 3.95}
# One layer of each slab, which has three.
LAYERS = {"train": ["Cu4", "Pt4", "Cu2Pt2", "Cu3Pt"], "val": ["Pt3Cu", "Pt2Cu2"]}
SMALL = [
    "model.num_layers=1",
    "model.irreps_hidden=8x0e+2x1o",
    "optim.max_epochs=12",
    "optim.eval_every_epochs=12",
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
    path.write_bytes(gzip.compress(text.getvalue().encode()))


def write_data(folder):
    folder.mkdir()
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
    write_frames(folder / "steps.extxyz.gz", [step])


def test_it_makes_a_model_that_screens_and_lattice_constants(cli, monkeypatch):
    write_data(Path("data"))
    monkeypatch.setattr(lattices, "_STEPS", 100)
    main(["data", "--out=made", *(f"--set={setting}" for setting in SMALL)])
    assert str(Path.cwd()).encode() not in Path("made/metals.pt").read_bytes()

    errors = []
    for ranking in segnn_ocp.screen("made/metals.pt", map(slab, LAYERS["val"]), ["H", "O"]):
        best = ranking.candidates[0]
        errors.append(abs(best.energy - energy(ranking.surface.slab.id, ranking.molecule.name)))
        assert errors[-1] < best.uncertainty + 1e-4
    assert np.mean(errors) < 0.4  # the best constant is off by 0.96 eV
    (validation,) = csv_rows(Path("made/results/metals/history.csv").read_text())
    assert np.mean(errors) == pytest.approx(float(validation["energy_mae"]), abs=1e-4)

    outcome = cli("screen", "made/metals.pt", "--bulk=Cu", "--miller=211", "--molecule=H")
    assert "BEEF-vdW" in outcome.err
    assert all("unseen_facet" in row["flags"] for row in csv_rows(outcome.out))

    fit = json.loads(Path("made/lattices.json").read_text())
    for metal, constant in LATTICES.items():
        assert lattice_constants({metal: 1}, fit)[0] == pytest.approx(constant, rel=0.01)


def test_an_energy_without_a_site_goes_to_the_candidate_that_explains_it_best():
    fits = np.array([[True, False, False, False], [True, True, True, True]])
    group = Group(None, None, np.array([2.0, 1.0]), fits, is_named=np.array([True, False]))
    labels, weights = matched(group, predicted=np.array([1.0, 1.2, 0.5, 3.0]))
    assert labels[:2].tolist() == [2.0, 1.0]
    assert weights[0] > weights[1] > 0
    # Of the two others, only the one below the lowest energy is pushed up.
    assert labels[2] > 1.0
    assert weights[2] > weights[3] == 0
