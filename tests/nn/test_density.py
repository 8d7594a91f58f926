from functools import partial

import pytest
import torch

from segnn_ocp.nn import SEGNN, DensityEmbedding, Graph, ScalarReadout, Surroundings
from segnn_ocp.structures.batch import edge_table
from segnn_ocp.testing import (
    ReferenceSEGNN,
    assert_equivariant,
    assert_matches_oracle,
    random_cloud,
)
from tests.support import assert_exact


def network(hidden="6x0e+3x1o", num_layers=1, out="0e", **settings):
    torch.manual_seed(0)
    embedding = partial(DensityEmbedding, cutoff=3.0, channels=3, radial_channels=5, **settings)
    readout = ScalarReadout if out == "0e" else None
    return SEGNN(
        "2x0e", hidden, out, num_layers=num_layers, embedding=embedding, readout=readout
    ).double()


@pytest.mark.parametrize(
    ("lmax", "hidden", "out"),
    [(1, "4x0e+2x1o", "1o"), (3, "4x0e+2x1o+2x2e", "2e"), (4, "5x0e", "0e")],
)
def test_symmetry_and_the_oracle(lmax, hidden, out):
    assert_equivariant(made := network(hidden, out=out, lmax=lmax))
    assert_matches_oracle(made)


def test_a_table_of_further_neighbours_gives_the_oracles_second_derivatives():
    made = network()
    x, graph = random_cloud(made)
    order = graph.receivers.argsort(stable=True)
    table = torch.from_numpy(edge_table(graph.receivers[order].numpy(), len(x)))
    results = []
    for model in (made, ReferenceSEGNN(made)):
        vectors = graph.edge_vectors[order].requires_grad_()
        around = Surroundings(graph.senders[order], graph.receivers[order], vectors, table)
        few = Graph(around.senders[::3], around.receivers[::3], vectors[::3], surroundings=around)
        (pulls,) = torch.autograd.grad(model(x, few).sum(), vectors, create_graph=True)
        results.append(
            [pulls, *torch.autograd.grad(pulls.square().sum(), [model.embedding.radial, vectors])]
        )
    assert_exact(*results)
    assert all(result.abs().max() > 1e-5 for result in results[0])


def test_it_tells_apart_what_vectors_cannot():
    """A square and a tetrahedron of neighbours have the same distances, and both sum to zero."""
    square = torch.tensor([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]).double()
    tetrahedron = (
        torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]).double() / 3**0.5
    )
    for lmax, resolves in ((1, False), (4, True)):
        made, senders = network(num_layers=0, lmax=lmax), torch.arange(1, 5)
        first, second = (
            made(torch.ones(5, 2).double(), Graph(senders, 0 * senders, v))[0]
            for v in (square, tetrahedron)
        )
        assert bool((first - second).abs() > 1e-6) == resolves
