"""One set of checks, from raw atoms, over every variant of the energy model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ase import Atoms

from segnn_ocp.models.atoms import AtomsSEGNN
from segnn_ocp.structures.batch import collate
from segnn_ocp.structures.structure import Structure
from tests.support import assert_exact, orthogonal, slabs

EXTRAS = {
    "element_embedding": 4,
    "radial_basis": 5,
    "smooth_cutoff": True,
    "tag_embedding": True,
    "adsorbate_weight": 20.0,
    "skip_subsurface": True,
    "relaxed_position_head": True,
}
VARIANTS = {
    "paper": {},
    "egnn": {"l_features": 0, "l_attributes": 0, "soft_edges": True},
    "l01": {"l_features": 0, "l_attributes": 1},
    "l12": {"l_attributes": 2, "norm": None, "gate_activation": "silu"},
    "l23": {"l_features": 2, "l_attributes": 3, "sizing": "copies", "embedding_layers": 1},
    "l33": {"l_features": 3, "l_attributes": 3, "sizing": "copies", "norm": "batch"},
    "se_linear": {"layer": "se_linear"},
    "se_nonlinear": {"layer": "se_nonlinear", "pooling": "sum"},
    "dot_products": {"l_features": 2, "dot_products": 3},
    "plain_path": {"edge_frames": False},
    **{name: {name: value} for name, value in EXTRAS.items()},
    "all_extras": {**EXTRAS, "norm": None},
}


def build(settings):
    torch.manual_seed(0)
    return AtomsSEGNN(**{"cutoff": 4.0, "num_layers": 2, "width": 12, **settings}).double().eval()


@pytest.fixture(params=VARIANTS.values(), ids=VARIANTS)
def model(request):
    return build(request.param)


def predict(model, *structures):
    return model(collate(structures, model.input_rule, np.float64))


def molecule(symbols, positions):
    return Structure.from_atoms(Atoms(symbols, positions, tags=[1] * len(positions)))


@pytest.mark.parametrize("reflect", [False, True])
def test_rotation_reflection_translation_and_permutation(model, reflect):
    structure, turn = slabs(2)[1], orthogonal(reflect).numpy()
    order = np.random.default_rng(0).permutation(len(structure.numbers))
    moved = replace(
        structure,
        positions=structure.positions[order] @ turn.T + [3.0, -11.0, 7.0],
        cell=structure.cell @ turn.T,
        **{name: getattr(structure, name)[order] for name in ("numbers", "tags", "fixed")},
    )
    expected = predict(model, structure)
    if "displacement" in expected:
        assert expected["displacement"].abs().max() > 1e-6
        expected["displacement"] = expected["displacement"][order] @ torch.tensor(turn).T
    assert_exact(predict(model, moved), expected)


def test_geometry_matters(model):
    structure = slabs(1)[0]
    lifted = replace(
        structure, positions=structure.positions + (structure.tags == 2)[:, None] * [0, 0, 0.3]
    )
    assert (predict(model, structure)["energy"] - predict(model, lifted)["energy"]).abs() > 1e-8


def test_the_rest_of_the_batch_changes_nothing(model):
    structures = [*slabs(2), molecule("H", [[0, 0, 0]]), molecule("CO", [[0, 0, 0], [0, 0, 1.1]])]
    alone = [predict(model, structure) for structure in structures]
    assert_exact(
        predict(model, *structures),
        {name: torch.cat([out[name] for out in alone]) for name in alone[0]},
    )


def test_wrapping_by_several_cells(model):
    structure = slabs(2)[1]
    shifts = np.random.default_rng(0).integers(-4, 5, structure.positions.shape) * structure.pbc
    wrapped = replace(structure, positions=structure.positions + shifts @ structure.cell)
    assert_exact(predict(model, wrapped), predict(model, structure))


def test_repeating_the_cell(model):
    structure = slabs(1)[0]
    once, repeated = (
        predict(model, s)["energy"]
        for s in (structure, Structure.from_atoms(structure.to_atoms() * (2, 3, 1)))
    )
    assert torch.allclose(once, repeated, rtol=0, atol=1e-9) == (
        model.network.readout.pooling == "mean"
    )


def test_graphs_with_no_edges(model):
    out = predict(
        model.train(), molecule("H", [[0, 0, 0]]), molecule("CO", [[0, 0, 0], [0, 0, 30]])
    )
    sum(value.sum() for value in out.values()).backward()
    assert out["energy"].isfinite().all()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in model.parameters())


def test_every_parameter_gets_a_gradient(model):
    sum(value.square().sum() for value in predict(model.train(), *slabs(3)).values()).backward()
    assert [
        name for name, p in model.named_parameters() if p.grad is None or not p.grad.any()
    ] == []


@pytest.mark.parametrize("settings", [EXTRAS, {"smooth_cutoff": True}, {"radial_basis": 5}])
@pytest.mark.parametrize("others", [[], [[-1.2, 0.3, 0]]])
def test_energy_is_continuous_only_across_a_smooth_cutoff(settings, others):
    model = build({**settings, "norm": None})
    inside, outside = (
        predict(model, molecule(f"CO{'H' * len(others)}", [[0, 0, 0], [4 + step, 0, 0], *others]))[
            "energy"
        ]
        for step in (-1e-7, 1e-7)
    )
    assert ((inside - outside).abs() < 1e-9) == settings.get("smooth_cutoff", False)


def test_gradient_with_respect_to_positions_matches_finite_differences():
    model = build(EXTRAS)
    batch = collate(slabs(1), model.input_rule, np.float64)
    assert torch.autograd.gradcheck(
        lambda pos: model({**batch, "pos": pos})["energy"], batch["pos"].requires_grad_(), atol=1e-8
    )
