import time
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import example, given, settings
from hypothesis import strategies as st

from segnn_ocp import UserError
from segnn_ocp.data.formats.lmdb_file import LmdbFile
from segnn_ocp.structures import neighbors
from segnn_ocp.structures.neighbors import check_geometry, find_neighbors
from segnn_ocp.structures.noisy_nodes import displacements, perturb
from segnn_ocp.structures.structure import MAX_ATOMS, Structure
from tests.support import slabs


@given(
    st.integers(0, 999),
    st.lists(st.booleans(), min_size=3, max_size=3),
    st.floats(1.5, 6),
    st.booleans(),
)
@example(0, [False] * 3, 6, True)
@settings(max_examples=60)
def test_equals_ases_neighbor_list(seed, pbc, cutoff, drop_unused_vectors):
    rng = np.random.default_rng(seed)
    cell = 4 * np.eye(3) + rng.uniform(-1.2, 1.2, (3, 3))
    atoms = Atoms("H6", rng.uniform(-6, 6, (6, 3)), cell=cell, pbc=pbc)
    expected = sorted(
        (i, j, *shift) for i, j, shift in zip(*neighbor_list("ijS", atoms, cutoff), strict=True)
    )
    if drop_unused_vectors:
        atoms.cell = cell * np.array(pbc)[:, None]
    as_chosen = {"_SMALL_MOLECULE": neighbors._SMALL_MOLECULE}  # all pairs, for a molecule
    on_a_grid = {"_SMALL_MOLECULE": 0}
    in_a_tree = {"_SMALL_MOLECULE": 0, "_MOST_BINS": 0.01}
    for limits in (as_chosen, on_a_grid, in_a_tree):
        with patch.multiple(neighbors, **limits):
            found = find_neighbors(Structure.from_atoms(atoms, perturbed=True), cutoff)
        assert (np.diff(found.receivers) >= 0).all()
        assert sorted(zip(found.receivers, found.senders, *found.shifts.T, strict=True)) == expected


def test_oc20_graphs_hold_every_pair_not_the_stored_ones(real_data):
    records = LmdbFile(real_data / "oc20" / "is2re_val_20.lmdb")
    assert sum(len(s.numbers) for s in records) == 1_695
    assert sum(len(find_neighbors(s, 5.0).senders) for s in records) == 43_282


def test_no_cutoff_connects_a_whole_molecule():
    assert len(find_neighbors(Structure.from_atoms(Atoms("H3", np.eye(3) * 20)), None).senders) == 6


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("H2", [[0, 0, 0], [np.nan, 0, 0]]), "position of atom 1 is NaN"),
        (Atoms("H2", [[0, 0, 0], [0, 0, 0]]), "on top of each other"),
        (Atoms("H2", [[0, 0, 0], [3, 0, 0]], cell=[3, 3, 3], pbc=True), "on top of each other"),
        (Atoms("H", pbc=[True, False, False]), "zero or degenerate"),
        (Atoms("H", cell=[[3, 0, 0], [0, 3, 0], [3, 3, 0]], pbc=True), "zero or degenerate"),
        (Atoms("X"), "dummy atoms"),
        (Atoms(), "0 atoms"),
        (Atoms(numbers=np.ones(MAX_ATOMS + 1)), "the limits are"),
    ],
)
def test_bad_structures(atoms, message):
    with pytest.raises(UserError, match=f"my.xyz, record 3: .*{message}"):
        check_geometry(Structure.from_atoms(atoms, source="my.xyz", index=3))


@pytest.mark.parametrize("repeats", [1, 30])
@pytest.mark.parametrize("periodic", [True, False])
def test_crowding_is_refused_before_the_search(repeats, periodic):
    in_nanometres = bulk("Cu", a=0.36, cubic=True) * (
        (repeats if periodic else max(repeats, 8),) * 3
    )
    in_nanometres.pbc = periodic
    started = time.process_time()
    with pytest.raises(UserError, match=r"neighbours each.*in Å"):
        find_neighbors(Structure.from_atoms(in_nanometres), 5.0)
    assert time.process_time() - started < 10  # the search itself would exhaust the memory


def test_displacements_undo_wrapping():
    structure = slabs(1)[0]
    wrapped = replace(structure, relaxed_positions=structure.relaxed_positions + structure.cell[0])
    np.testing.assert_allclose(
        displacements(wrapped), structure.relaxed_positions - structure.positions, atol=1e-12
    )


def test_noisy_nodes_follow_the_recipe():
    structure, rng = slabs(1)[0], np.random.default_rng(0)
    steps = np.array(
        [perturb(structure, 0.5, 0.3, rng).positions - structure.positions for _ in range(1000)]
    )
    moved = steps[steps.any((1, 2))]
    assert 450 < len(moved) < 550
    assert not moved[:, structure.tags == 0].any()
    noise = (moved - displacements(structure) / 2)[:, structure.tags > 0]
    assert abs(noise.mean()) < 0.01
    assert noise.std() == pytest.approx(0.3, abs=0.015)
