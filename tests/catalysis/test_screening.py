from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bcc110, fcc100, fcc111, fcc211, hcp0001
from ase.data import covalent_radii

from segnn_ocp import screen
from segnn_ocp.catalysis import Surface, molecule_named, poses
from segnn_ocp.catalysis.symmetry import equivalent_sites
from segnn_ocp.inference.predictor import Predictor
from segnn_ocp.storage.checkpoint import read_checkpoint
from segnn_ocp.structures.neighbors import wrap_offsets
from segnn_ocp.structures.structure import Structure
from tests.support import csv_rows, energies, orthogonal

CLOSE_PACKED = {"top": 1, "bridge": 1, "fcc": 1, "hcp": 1}


def distinct(atoms):
    surface = Surface(Structure.from_atoms(atoms))
    return equivalent_sites(surface, surface.sites())


def alloy():
    atoms = fcc111("Cu", (3, 2, 3), vacuum=7.0, periodic=True)
    atoms.symbols[[1, 7, 8, 12, 17]] = "Pt"
    atoms.set_tags(0)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "expected", "per_cell"),
    [
        (fcc111("Pt", (1, 1, 4), vacuum=8), CLOSE_PACKED, 6),
        (fcc111("Pt", (3, 2, 3), vacuum=8, periodic=True), CLOSE_PACKED, 36),
        (fcc111("Pt", (2, 2, 3), orthogonal=True), CLOSE_PACKED, 24),
        (hcp0001("Ru", (2, 2, 4), vacuum=8), CLOSE_PACKED, 24),
        (fcc100("Cu", (2, 2, 3), vacuum=8), {"top": 1, "bridge": 1, "hollow": 1}, 16),
        (bcc110("Fe", (2, 2, 4), vacuum=8), {"top": 1, "bridge": 2, "hollow": 1}, 24),
        (
            fcc211("Cu", (3, 2, 4), vacuum=8),
            {"top": 3, "bridge": 6, "fcc": 2, "hcp": 2, "hollow": 1},
            32,
        ),
    ],
)
def test_site_counts(atoms, expected, per_cell):
    classes = distinct(atoms)
    assert Counter(sites[0].kind for sites in classes) == expected
    assert sum(map(len, classes)) == per_cell


def test_the_hollow_sites_are_where_ase_has_them():
    atoms = fcc111("Pt", (1, 1, 4), vacuum=8)
    for (site,) in distinct(atoms)[2:]:
        named = np.array(atoms.info["adsorbate_info"]["sites"][site.kind]) @ atoms.cell[:2, :2]
        np.testing.assert_allclose(site.centre[:2], named, atol=1e-6)


def test_a_distant_dopant_keeps_sites_apart():
    atoms = fcc100("Cu", (5, 5, 3), vacuum=8)
    atoms.symbols[0] = "Au"  # in the bottom layer, under a top site
    assert sum(sites[0].kind == "top" for sites in distinct(atoms)) == 6


def test_a_turned_shifted_or_wrapped_slab_gives_the_same_ranking(trained):
    moved, turn = alloy(), orthogonal(False).numpy()
    moved.positions += [1.3, -7.9, 9.0]
    moved.wrap()  # which cuts it in two
    moved.positions, moved.cell = moved.positions @ turn.T, moved.cell.array @ turn.T
    first, second = screen(trained, [alloy(), moved], "O")
    assert len(first.candidates) > 20
    assert np.ptp([c.energy for c in first.candidates]) > 1e-3
    np.testing.assert_allclose(
        *([c.energy for c in r.candidates] for r in (first, second)), atol=1e-5
    )
    before, after = (
        {(s.kind, *sorted(s.atoms)): c.energy for c in r.candidates for s in c.sites}
        for r in (first, second)
    )
    assert after == pytest.approx(before, abs=1e-5)


def test_heights_are_those_of_the_training_data(trained):
    assert read_checkpoint(trained)["segnn_ocp"]["start_heights"]["H 3"][0] == pytest.approx(
        1.5, abs=0.05
    )
    slab = fcc111("Cu", (2, 2, 3), vacuum=7.0)
    for height, expected in ((None, 1.5), (1.2, 1.2)):
        (ranking,) = screen(trained, slab, "H", kinds=["fcc"], height=height)
        assert ranking.candidates[0].position[2] - slab.positions[:, 2].max() == pytest.approx(
            expected, abs=0.05
        )


@pytest.mark.filterwarnings("ignore:.*never occurred")
def test_nothing_overlaps_on_a_step(trained):
    (ranking,) = screen(
        trained, fcc211("Cu", (6, 3, 3), vacuum=8), "CH3OH", orientations=2, tilts=[0, 80]
    )
    for candidate in ranking.candidates:
        atoms = candidate.structure.to_atoms()
        radii = covalent_radii[atoms.numbers]
        for atom in range(len(atoms) - 6, len(atoms)):
            assert (
                atoms.get_distances(atom, range(54), mic=True) > 0.74 * (radii[:54] + radii[atom])
            ).all()


@pytest.mark.parametrize(
    ("name", "element", "count"), [("CO", 6, 1), ("ON", 7, 1), ("H2O", 8, 2), ("CH3", 6, 4)]
)
def test_binding_atoms_and_distinct_poses(name, element, count):
    molecule = molecule_named(name)
    found = poses(molecule, turns=4)
    assert (molecule.numbers[found[0].binding_atom], len(found)) == (element, count)
    assert found[0].positions[:, 2].min() > -1e-6


def test_the_command(cli, refused, trained):
    alloy().write("=slab.vasp")
    flags = ["--molecule=NO", "--molecule=H", "--out-structures=best.extxyz", "--best=2", "--plot"]
    result = cli("screen", trained, trained.with_name("checkpoint.pt"), "=slab.vasp", *flags)
    rows = csv_rows(result.out)
    assert list(rows[0])[:9] == [
        "slab",
        "molecule",
        "site",
        "neighbours",
        *"xyz",
        "energy_eV",
        "energy_spread_eV",
    ]
    assert rows[0]["slab"] == "'=slab"
    assert (np.diff(energies(result.out)) >= 0).all()
    assert "N never occurred" in result.err
    best = [atoms for atoms in ase.io.read("best.extxyz", ":") if atoms.info["molecule"] == "H"]
    row = next(row for row in rows if row["molecule"] == "H")
    np.testing.assert_allclose(
        best[0].positions[-1], [float(row[axis]) for axis in "xyz"], atol=1e-3
    )
    again = energies(cli("predict", trained, trained.with_name("checkpoint.pt"), "best.extxyz").out)
    assert again[2] == pytest.approx(float(row["energy_eV"]), abs=1e-5)
    assert len(list(Path("sites").glob("*.png"))) == 2
    cli("screen", trained, "=slab.vasp", "--molecule=H", "--out-structures=dft")
    assert [len(ase.io.read(path)) for path in sorted(Path("dft").glob("*.vasp"))] == [19, 18]

    assert "did you mean" in refused("screen", trained, "=slab.vasp", "--molecule=CH3OX")
    assert "has no atom C" in refused(
        "screen", trained, "=slab.vasp", "--molecule=NO", "--binding-atom=C"
    )
    assert "own image" in refused(
        "screen", trained, "=slab.vasp", "--molecule=C6H6", "--tilt=90", "--orientations=4"
    )
    ase.build.bulk("Cu").write("bulk.vasp")
    assert "no single slab" in refused("screen", trained, "bulk.vasp", "--molecule=H")


def test_failed_relaxations_come_last_whatever_their_energy(cli, potential, monkeypatch):
    predict = Predictor.predict

    def collapsing(self, given, *options):
        """Oxygen on a top site falls into a hole, and cannot go on."""
        on_top = [
            np.linalg.norm(
                wrap_offsets(s, s.positions[4:-1] - s.positions[-1])[:, :2], axis=1
            ).min()
            < 0.5
            for s in given
        ]
        if any(on_top) and seen:
            raise given[0].error("atoms are on top of each other.")
        seen.append(True)
        found = predict(self, given, *options)
        return [p._replace(value=p.value - 50 * top) for p, top in zip(found, on_top, strict=True)]

    monkeypatch.setattr(Predictor, "predict", collapsing)
    slab, seen = fcc111("Cu", (2, 2, 2), vacuum=7.0), []
    (ranking,) = screen(
        potential,
        slab,
        "O",
        fmax=1e-4,
        steps=2,
        out="sites.csv",
        out_structures="best.xyz",
        plot="a.png",
    )
    *sound, last = ranking.candidates
    assert (last.sites[0].kind, last.flags) == ("top", "extrapolating;failed;unconverged")
    assert last.energy < sound[0].energy - 10
    assert csv_rows(Path("sites.csv").read_text())[-1]["site"] == "top"
    assert ase.io.read("best.xyz").info["site"] != "top"
