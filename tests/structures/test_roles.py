from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import (
    add_adsorbate,
    bcc110,
    bulk,
    fcc100,
    fcc111,
    fcc211,
    graphene,
    hcp0001,
    molecule,
    mx2,
    surface,
)
from ase.cluster import Icosahedron, Octahedron
from ase.constraints import FixCartesian, FixScaled
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st

from segnn_ocp import UserError
from segnn_ocp.data.reader import read_structures
from segnn_ocp.structures.batch import InputRule, collate
from segnn_ocp.structures.roles import parse_selection, with_roles
from segnn_ocp.structures.structure import Structure
from tests.support import orthogonal

CO = Atoms("CO", [[0, 0, 0], [0, 0, 1.15]])
OH = Atoms("OH", [[0, 0, 0], [0.5, 0, 0.83]])


def put(substrate, group, height=1.9, on=None, offset=(0, 0)):
    """Returns the system and the mask of what was put on its highest atom, or on its highest of an
    element.
    """
    substrate, known = (
        substrate if isinstance(substrate, tuple) else (substrate, np.zeros(len(substrate), bool))
    )
    group = Atoms(group) if isinstance(group, str) else group.copy()
    allowed = ~known & (substrate.symbols == on if on else True)
    site = substrate.positions[np.argmax(np.where(allowed, substrate.positions[:, 2], -np.inf))]
    group.positions += (
        site + np.r_[offset, height] - group.positions[group.positions[:, 2].argmin()]
    )
    return substrate + group, np.r_[known, np.ones(len(group), bool)]


def cut(solid, miller, layers, size=(2, 2, 1)):
    return surface(solid, miller, layers, vacuum=8.0, periodic=True) * size


def rocksalt(formula, a, layers=2):
    return cut(bulk(formula, "rocksalt", a=a, cubic=True), (1, 0, 0), layers)


def platinum(size=(3, 3, 4)):
    return fcc111("Pt", size, vacuum=8.0, periodic=True)


def alloy():
    slab = fcc100("Cu", (3, 3, 4), a=3.8, vacuum=8.0)
    slab.symbols[::3], slab.symbols[1::5] = "Au", "Si"
    return slab


def rutile():
    cell = crystal(
        ["Ti", "O"],
        [(0, 0, 0), (0.305, 0.305, 0)],
        spacegroup=136,
        cellpar=[4.59, 4.59, 2.96, 90, 90, 90],
    )
    return cut(cell, (0, 0, 1), 4)


def single_atom_catalyst():
    sheet = graphene(size=(5, 5, 1), vacuum=8.0)
    hole = [24, 25]
    near = np.argsort(np.linalg.norm(sheet.positions - sheet.positions[hole].mean(0), axis=1))[2:6]
    sheet.symbols[near] = "N"
    sheet.append("Fe")
    sheet.positions[-1] = sheet.positions[hole].mean(0)
    del sheet[hole]
    return sheet


def boxed(cluster):
    cluster.center(vacuum=7.0)
    cluster.pbc = True
    return cluster


CLEAR = {
    "atom in a hollow": put(platinum(), "N", 1.1, offset=(1.39, 0.8)),
    "nearly in the plane": put(
        fcc100("Ni", (2, 2, 4), vacuum=8.0), "C", 0.1, offset=(1.245, 1.245)
    ),
    "benzene": put(platinum((4, 4, 3)), molecule("C6H6"), 2.2),
    "two molecules": put(put(platinum(), CO), molecule("H2O"), 2.3, offset=(-2.8, -2.4)),
    "full monolayer": put(platinum((1, 1, 3)), "H", 1.6),
    "foot of a step": put(fcc211("Cu", (3, 3, 4), vacuum=8.0), "O", 0.5, offset=(1.9, 1.27)),
    "alloy": put(alloy(), molecule("CH3SH"), 2.3),
    "bcc": put(bcc110("Fe", (3, 2, 4), vacuum=8.0), molecule("NH3"), 2.1),
    "hcp": put(hcp0001("Ru", (2, 2, 4), vacuum=8.0), "Cl", 2.3),
    "cluster": put(Atoms(Icosahedron("Au", 2)), CO),
    "cluster in a box": put(boxed(Atoms(Octahedron("Pt", 3))), OH),
    "CO on an oxide's metal": put(rocksalt("MgO", 4.21), CO, 2.3, on="Mg"),
    "water over an oxide": put(rutile(), molecule("H2O"), 3.2, on="Ti"),
    "NO on a carbide's metal": put(rocksalt("TiC", 4.33), molecule("NO"), 2.0, on="Ti"),
    "water over graphene": put(graphene(size=(3, 3, 1), vacuum=8.0), molecule("H2O"), 3.2),
    "CO on Fe-N4": put(single_atom_catalyst(), CO, 1.75, on="Fe"),
}
UNCLEAR = {
    "O on an oxide": put(rocksalt("MgO", 4.21), "O", 1.9, on="Mg"),
    "OH on an oxide": put(rutile(), OH, 1.9, on="Ti"),
    "H on an oxide's oxygen": put(rocksalt("MgO", 4.21, 1), "H", 1.0, on="O"),
    "CO and O on an oxide": put(
        put(rocksalt("MgO", 4.21), CO, 2.3, on="Mg"), "O", 1.9, on="Mg", offset=(4.21, 0)
    ),
    "C on a carbide": put(rocksalt("TiC", 4.33), "C", 1.9, on="Ti"),
    "H on MoS2": put(mx2(size=(3, 3, 1), vacuum=8.0), "H", 1.35),
    "H on graphene": put(graphene(size=(3, 3, 1), vacuum=8.0), "H", 1.1),
    "metal adatom": put(platinum(), "Pt", 2.2, offset=(1.39, 0.8)),
    "CO beside potassium": put(put(platinum(), CO), "K", 2.7, offset=(-2.8, -3.2)),
    "subsurface H": put(platinum(), "H", -3.4, offset=(1.39, 0.8)),
    "capped underside": put(put(platinum((1, 1, 4)), CO), "H", -8.0, offset=(1.39, 0.8)),
}


def roles(atoms, rule="geometry", adsorbate=None):
    return with_roles(Structure.from_atoms(atoms), rule, parse_selection(adsorbate)).tags


@pytest.mark.parametrize("name", CLEAR)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), repeats=st.tuples(*[st.integers(1, 2)] * 3))
def test_roles_survive_order_rotation_wrapping_and_supercells(name, seed, repeats):
    (atoms, adsorbate), rng = CLEAR[name], np.random.default_rng(seed)
    expected = roles(atoms)
    assert ((expected == 2) == adsorbate).all()
    repeats = np.where(atoms.pbc, repeats, 1)
    moved, expected = atoms * repeats, np.tile(expected, repeats.prod())
    moved.positions += rng.normal(0, 9, 3)
    moved.wrap()
    moved.positions += (rng.integers(-2, 3, (len(moved), 3)) * moved.pbc) @ moved.cell
    turn, axes, order = (
        orthogonal(seed % 2, seed).numpy(),
        rng.permutation(3),
        rng.permutation(len(moved)),
    )
    moved = Atoms(
        moved.numbers, moved.positions @ turn, cell=moved.cell[axes] @ turn, pbc=moved.pbc[axes]
    )
    assert roles(moved[order]).tolist() == expected[order].tolist()


@pytest.mark.parametrize("name", UNCLEAR)
def test_what_is_ambiguous_is_asked_and_can_be_settled(name):
    atoms, adsorbate = UNCLEAR[name]
    with pytest.raises(
        UserError, match=rf"(?s)Candidates.* {atoms.symbols[-1]} {len(atoms) - 1}\b.*--adsorbate"
    ):
        roles(atoms)
    for answer in (f"last:{adsorbate.sum()}", np.flatnonzero(adsorbate).tolist()):
        assert ((roles(atoms, adsorbate=answer) == 2) == adsorbate).all()
    tagged = atoms.copy()
    tagged.set_tags(roles(atoms, adsorbate=answer))
    assert roles(tagged).tolist() == tagged.get_tags().tolist()


def test_elements_never_take_in_the_lattice():
    for name, elements in (
        ("H on MoS2", "H"),
        ("subsurface H", "h"),
        ("CO beside potassium", "K,CO"),
    ):
        assert ((roles(UNCLEAR[name][0], adsorbate=elements) == 2) == UNCLEAR[name][1]).all()
    atoms, adsorbate = CLEAR["CO on an oxide's metal"]
    assert ((roles(atoms, adsorbate="C,O") == 2) == adsorbate).all()
    with pytest.raises(UserError, match="O is also part of the surface"):
        roles(UNCLEAR["O on an oxide"][0], adsorbate="O")


@pytest.mark.parametrize(
    ("atoms", "kind"),
    [
        (platinum((2, 2, 2)), "bare slab"),
        (fcc211("Cu", (3, 3, 4), vacuum=8.0), "bare slab"),
        (graphene(vacuum=8.0), "bare slab"),
        (Atoms(Icosahedron("Au", 3)), "bare cluster"),
        (molecule("CH3OH"), "lone molecule"),
        (boxed(molecule("SiH4")), "lone molecule"),
        (bulk("Pt"), "bulk"),
        (bulk("MgO", "rocksalt", a=4.21), "bulk"),
    ],
)
def test_structures_without_an_adsorbate_are_named(atoms, kind):
    with pytest.raises(UserError, match=f"it is a {kind}"):
        roles(atoms)


def test_the_surface_is_the_top_two_layers_on_the_adsorbates_side():
    slab = platinum()
    layers = slab.get_tags()
    assert roles(put(slab, CO)[0]).tolist() == [*(layers <= 2), 2, 2]
    assert roles(put(slab, "H", -8.4)[0]).tolist() == [*(layers >= 3), 2]


def test_a_molecule_added_to_a_tagged_system_is_seen():
    atoms = put(platinum(), "H", 1.6)[0]
    atoms.set_tags(roles(atoms))
    add_adsorbate(atoms, CO, 1.9, "ontop")
    assert roles(atoms)[-3:].tolist() == [2, 2, 2]


@pytest.mark.parametrize(("rule", "kept"), [("tags", True), ("geometry", True), ("legacy", False)])
def test_atoms_within_the_cutoff_stay_in_the_graph(rule, kept):
    atoms = put(platinum(), "H", 1.0, offset=(1.39, 0.8))[0]
    atoms.set_tags([*(atoms.get_tags()[:-1] == 1), 2])
    inputs = InputRule(6.0, needs_tags=True, skip_subsurface=True, roles=rule)
    nodes = collate([inputs.with_roles(Structure.from_atoms(atoms))], inputs)["nodes"].tolist()
    near = np.flatnonzero(atoms.get_distances(-1, range(len(atoms)), mic=True) < 6.0)
    assert set(near).issubset(nodes) == kept
    assert len(nodes) < len(atoms)


def test_an_atom_is_fixed_if_all_three_axes_are():
    atoms = platinum((2, 2, 2))
    atoms.set_constraint(
        [
            FixCartesian([0, 1]),
            FixCartesian(2, (1, 1, 0)),
            FixScaled([3], (1, 1, 1)),
            FixScaled([4], (0, 1, 1)),
        ]
    )
    assert np.flatnonzero(Structure.from_atoms(atoms).fixed).tolist() == [0, 1, 3]


@pytest.mark.parametrize("text", ["Xx", "last:0", "3-1", "H,3", "", "0-999999999999"])
def test_a_bad_selection_is_refused(text):
    with pytest.raises(UserError, match="--adsorbate takes"):
        parse_selection(text)


@pytest.mark.parametrize(
    ("pattern", "may_ask"),
    [("alloy/*.extxyz", False), ("organics/*.gz", False), ("oc20/is2re*", True)],
)
def test_real_adsorbates_are_found(real_data, pattern, may_ask):
    right = 0
    for structure in (s for path in real_data.glob(pattern) for s in read_structures(path)):
        assert (with_roles(structure, "legacy").tags == structure.tags).all()
        try:
            found = with_roles(
                replace(structure, tags=0 * structure.tags, fixed=structure.fixed & False),
                "geometry",
            )
        except UserError as error:
            assert may_ask, error
            assert "Candidates" in str(error)
        else:
            assert ((found.tags == 2) == (structure.tags == 2)).all(), structure.id
            right += 1
    assert right >= 15
