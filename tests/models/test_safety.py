"""What keeps dynamics whole: the repulsive core, the fitted reach, pieces, the skin and the
ensemble's spread.
"""

from itertools import combinations_with_replacement
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.fd import calculate_numerical_forces
from hypothesis import given
from hypothesis import strategies as st

import segnn_ocp
from segnn_ocp.errors import DataWarning
from segnn_ocp.models import pieces
from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.models.fitting import with_fitted
from segnn_ocp.models.scaling import Scale, Scaling
from segnn_ocp.models.trained import Model
from segnn_ocp.storage.checkpoint import read_checkpoint, write_checkpoint
from segnn_ocp.structures.core import core_radii
from segnn_ocp.structures.neighbors import find_neighbors
from segnn_ocp.structures.skin import SkinnedSearch
from segnn_ocp.structures.structure import Structure
from tests.support import ROOT, SMALL_POTENTIAL, csv_rows, emt_start

pytestmark = pytest.mark.filterwarnings("ignore:.*closer than any in training")
POTENTIAL = {
    "smooth_cutoff": True,
    "node_attribute": "smooth",
    "norm": None,
    "pooling": "sum",
    "readout": "per_atom",
}
DENSITY = {"embedding": "density", "message_cutoff": 3.0, "repulsion": True, "readout": "scalars"}


def untrained(**settings):
    torch.manual_seed(0)
    sizes = {
        "cutoff": 4.0,
        "num_layers": 1,
        "irreps_hidden": "8x0e+4x1o",
        "element_embedding": 4,
        "radial_basis": 4,
    }
    network = AtomsSEGNN(**{"forces": "gradient", **POTENTIAL, **sizes, **settings})
    scales = {name: Scale(scale=0.7) for name in network.predicts} | {
        "energy": Scale(0.3, 0.7, np.arange(119.0))
    }
    return Model(network, Scaling(scales), {}).double().eval()


def dimers(symbols, distances):
    return [Atoms(symbols, [(0, 0, 0), (0, 0, distance)]) for distance in distances]


@pytest.mark.parametrize("symbols", list(combinations_with_replacement(["Cu", "O"], 2)))
def test_every_pair_of_trained_elements_meets_a_wall(potential, symbols):
    model = segnn_ocp.load_model(potential, dtype="float64")
    radius = core_radii(model.model.input_rule.closest)[tuple(Atoms(symbols).numbers)]
    found = segnn_ocp.predict(model, dimers(symbols, np.linspace(0.75 * radius, 0.11, 30)))
    pushes = np.array(found["forces"])[:, 1, 2]
    assert pushes[0] > 0 and (np.diff(pushes) > 0).all() and (np.diff(found["energy"]) > 0).all()
    assert found["energy"][-1] - found["energy"][0] > 1_000


def test_the_wall_is_zbl_in_electronvolts_and_training_never_touches_it(potential, frames):
    near, nearer = segnn_ocp.predict(potential, dimers("CuCu", [0.2, 0.15]))["energy"]
    # from the published formula
    assert nearer - near == pytest.approx(25_936.2 - 14_638.8, rel=1e-3)
    model = segnn_ocp.load_model(potential)
    assert len(model.batch(ase.io.read(frames, ":"))["close"]) == 0


def test_a_close_pair_in_a_crystal_repels_and_is_named(potential):
    atoms = ase.io.read(ROOT / "tests/cases/forces/close_pair.xyz")
    direction = atoms.get_distance(0, 1, mic=True, vector=True) / atoms.get_distance(0, 1, mic=True)
    series = [atoms.copy() for _ in range(6)]
    for moved, distance in zip(series, np.linspace(1.6, 0.3, 6), strict=True):
        moved.positions[1] = moved.positions[0] + distance * direction
    with pytest.warns(DataWarning, match="a Cu-Cu pair is closer than any in training"):
        forces = np.array(segnn_ocp.predict(potential, series)["forces"])
    pushes = (forces[:, 1] - forces[:, 0]) @ direction
    assert pushes[0] > 0 and (np.diff(pushes) > 0).all()


def test_direct_forces_get_the_same_wall():
    close = dimers("CuO", [0.3])
    direct, gradient = (
        segnn_ocp.predict(untrained(**DENSITY, forces=kind), close)
        for kind in ("direct", "gradient")
    )
    np.testing.assert_allclose(direct["forces"], gradient["forces"], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("place", ["cutoff", "messages", "core", "blind"])
def test_energy_and_forces_are_smooth_at_every_edge(place):
    model = untrained(**DENSITY)
    core = float(core_radii(())[29, 8])
    distance = {"cutoff": 4.0, "messages": 3.0, "core": core, "blind": 0.7 * core}[place]
    inside, outside = (
        Atoms("OCu3", [(distance + e, 0, 0), (0, 0, 0), (-2.3, 0.2, 0), (-1, 2.1, 0)])
        for e in (-1e-8, 1e-8)
    )
    found = segnn_ocp.predict(model, [inside, outside])
    assert found["energy"][0] == pytest.approx(found["energy"][1], abs=1e-5)
    np.testing.assert_allclose(*found["forces"], atol=1e-5)
    inside.positions[0, 0] -= 0.05
    inside.calc = segnn_ocp.SEGNNCalculator(model)
    np.testing.assert_allclose(
        inside.get_forces(), calculate_numerical_forces(inside, 1e-5), atol=1e-6
    )


def test_the_reach_follows_the_data_and_fine_tuning_only_shrinks_the_cores(cli, potential):
    settings = {"cutoff": 6.0, "message_cutoff": "auto"}
    for atoms in (bulk("Ni"), bulk("Pb"), bulk("Li")):
        nearest = atoms.repeat(2).get_all_distances(mic=True)[0, 1:].min()
        assert (
            1.3
            < with_fitted(settings, [Structure.from_atoms(atoms)])["fitted"]["message_cutoff"]
            / nearest
            < 1.5
        )
    oxygen = molecule("O2")
    oxygen.info["REF_energy"], oxygen.arrays["REF_forces"] = 1.0, np.eye(3)[:2]
    oxygen.write("oxygen.xyz")
    data = [f"--dataset.{split}.src=oxygen.xyz" for split in ("train", "val")]
    assert (
        "Messages reach"
        in cli(
            "--mode=train", *SMALL_POTENTIAL, *data, "--checkpoint", potential, "--timestamp-id=a"
        ).err
    )
    before, after = (
        read_checkpoint(path)["config"]["model"]["fitted"]
        for path in (potential, "checkpoints/a/best_checkpoint.pt")
    )
    assert after == {
        **before,
        "closest": {**before["closest"], "O-O": pytest.approx(oxygen.get_distance(0, 1), abs=1e-3)},
    }


@pytest.mark.parametrize(
    "settings",
    [
        {
            **DENSITY,
            "num_layers": 2,
            "targets": {
                "charge": {"level": "atom"},
                "moment": {"type": "vector", "pooling": "sum"},
            },
        },
        {**DENSITY, "forces": "direct"},
        {**DENSITY, "num_layers": 2, "far_channels": 3},
        {"cutoff": 3.0},
    ],
)
def test_pieces_equal_the_whole(settings, monkeypatch):
    rod = bulk("Cu", cubic=True).repeat((24, 1, 1))
    rod.symbols[::5] = "O"
    rod.rattle(0.1)
    rod.positions[3] = rod.positions[4] + 0.6
    rod.positions[::7] += 3 * rod.cell[0]
    model, systems = untrained(**settings), [molecule("O2"), rod]
    whole = segnn_ocp.predict(model, systems)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1_000)
    assert len(list(pieces.pieces_of(model.model, model.batch(systems)))) > 3
    found = segnn_ocp.predict(model, systems)
    for name in [*model.targets, "energies"]:
        np.testing.assert_allclose(
            found[name][1], whole[name][1], rtol=1e-10, atol=1e-9, err_msg=name
        )


@pytest.mark.parametrize("settings", [DENSITY, {"forces": None, "norm": "instance"}])
def test_what_cannot_fit_is_refused(settings, monkeypatch):
    assert pieces.bytes_free(torch.device("cpu")) > 1e7
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1_000)
    monkeypatch.setattr(pieces, "bytes_free", lambda device: 1_000)
    with pytest.raises(segnn_ocp.UserError, match="64 atoms need about"):
        segnn_ocp.predict(untrained(**settings), bulk("Cu").repeat(4))


@given(st.integers(0, 2**31), st.sampled_from([(1, 1, 1), (1, 1, 0), (0, 0, 0)]), st.booleans())
def test_the_skin_gives_the_edges_of_a_fresh_search(seed, pbc, strains):
    rng, atoms, search = (
        np.random.default_rng(seed),
        bulk("Cu").repeat((2, 3, 2)),
        SkinnedSearch(0.6),
    )
    atoms.pbc = pbc
    for _ in range(25):
        atoms.positions += rng.normal(0, 0.03, (12, 3))
        atoms.set_cell(atoms.cell + strains * rng.normal(0, 0.04, (3, 3)), scale_atoms=True)
        if rng.random() < 0.05:
            atoms.wrap()
        found, fresh = (
            np.column_stack(find(Structure.from_atoms(atoms), 4.4)[:3]).tolist()
            for find in (search, find_neighbors)
        )
        assert sorted(found) == sorted(fresh)
    assert search.searches < 20 or pbc == (1, 1, 0)


def test_the_calculator_reuses_its_list(potential):
    atoms, calculator = emt_start(100), segnn_ocp.SEGNNCalculator(potential)
    for _ in range(5):
        atoms.positions[-1] += 0.02
        np.testing.assert_allclose(
            calculator.get_forces(atoms),
            segnn_ocp.predict(potential, atoms)["forces"][0],
            atol=1e-5,
        )
    assert calculator._predictor.search.searches == 1


def test_an_ensemble_gives_the_spread_of_each_atoms_force(cli, potential):
    checkpoint = read_checkpoint(potential)
    checkpoint["state_dict"]["network.embedding.mixing"] *= 1.05
    write_checkpoint(Path("other.pt"), checkpoint)
    (atoms := emt_start(100)).write("start.extxyz")
    first, second = (
        segnn_ocp.predict(path, atoms)["forces"][0] for path in (potential, "other.pt")
    )
    expected = np.linalg.norm(first - second, axis=1) / 2**0.5
    calculator = segnn_ocp.SEGNNCalculator([potential, "other.pt"])
    calculator.get_forces(atoms)
    (row,) = csv_rows(
        cli("predict", potential, "other.pt", "start.extxyz", "--forces=out.extxyz").out
    )
    assert list(row)[4:7] == ["energy_eV", "energy_spread_eV", "max_force_spread_eV_per_A"]
    assert float(row["max_force_spread_eV_per_A"]) == pytest.approx(expected.max(), rel=1e-3)
    for found in (calculator.results, ase.io.read("out.extxyz").arrays):
        np.testing.assert_allclose(found["forces_spread"], expected, rtol=1e-2, atol=1e-5)
