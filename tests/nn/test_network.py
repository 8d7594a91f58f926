import copy
import doctest
from itertools import product

import pytest
import torch
from e3nn.o3 import Irreps

from segnn_ocp import nn
from segnn_ocp.kernels import tiles
from segnn_ocp.nn import (
    SEGNN,
    Graph,
    SteerableBatchNorm,
    SteerableInstanceNorm,
    SteerableLinear,
    balanced_irreps,
)
from segnn_ocp.testing import assert_equivariant
from tests.nn.clouds import cloud
from tests.support import assert_exact


@pytest.mark.parametrize("layer", ["segnn", "se_linear", "se_nonlinear"])
@pytest.mark.parametrize(("l_features", "l_attributes"), list(product(range(4), range(4))))
def test_equivariance(layer, l_features, l_attributes):
    torch.manual_seed(0)
    network = SEGNN(
        "1o+2x0e+1e+2e",
        balanced_irreps(8, l_features, l_attributes),
        "1o+0e+2e",
        num_layers=2,
        irreps_edge_attr=Irreps.spherical_harmonics(l_attributes),
        layer=layer,
        norm=[None, "instance", "batch"][(l_features + l_attributes) % 3],
        pooling=[None, "mean"][l_attributes % 2],
    ).double()
    assert_equivariant(network)


@pytest.mark.parametrize(
    ("arguments", "irreps", "edge_scalars", "parameters"),
    [
        ((64, 1, 1), "32x0e+32x1o", 2, 35_232),
        ((128, 2, 3), "36x0e+36x1o+36x2e", 1, 140_508),
        ((256, 1, 1, "equal_dimension"), "193x0e+63x1o", 1, 475_136),
    ],
)
def test_the_papers_layer_sizes(arguments, irreps, edge_scalars, parameters):
    assert balanced_irreps(*arguments) == Irreps(irreps)
    attributes = Irreps.spherical_harmonics(arguments[2])
    network = SEGNN(
        "0e", irreps, "0e", num_layers=1, irreps_edge_attr=attributes, num_edge_scalars=edge_scalars
    )
    assert sum(p.numel() for p in network.layers[0].parameters()) == parameters


def test_scalar_layer_starts_like_a_torch_linear():
    layer = SteerableLinear("100x0e", "0e", "50x0e")
    assert 0.099 < layer.weight.abs().max() <= 0.1
    x = torch.randn(3, 100)
    torch.testing.assert_close(
        layer(x, torch.ones(3, 1)), x @ layer.weight.view(100, 50) + layer.bias
    )


def test_norms_give_zero_mean_and_unit_mean_square():
    x, batch = 5 * torch.randn(40, 7) + 3, torch.arange(40) // 20
    out = SteerableInstanceNorm("1o+0e+1o")(x, batch)[:20]
    squares = torch.stack(
        [out[:, :3].square().mean(), out[:, 3].square().mean(), out[:, 4:].square().mean()]
    )
    torch.testing.assert_close(squares, torch.ones(3))
    assert out[:, 3].mean().abs() < 1e-6

    norm = SteerableBatchNorm("1o+0e+1o", momentum=1.0)
    in_training = norm(x, batch)
    torch.testing.assert_close(norm.eval()(x[:3]), in_training[:3])


@pytest.mark.parametrize("hidden", ["5x0e+15x1o", "5x0e+2x1o+3x2e"])
def test_no_tensor_is_made_on_the_default_device(monkeypatch, hidden):
    """What would break on a GPU: here the inputs are on the CPU, and the default device
    is another.
    """
    monkeypatch.setitem(tiles.TILE_NUMBERS, "cpu", 100)
    network = SEGNN("0e", hidden, "1o", num_layers=1, norm="instance", pooling="mean").double()
    x, graph = cloud(network, special_edges=True)
    expected = copy.deepcopy(network)(x, graph)
    with torch.device("meta"):
        actual = network(x, graph)
        actual.sum().backward()
    assert_exact(actual, expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SEGNN("0e", "4x1o", "0e", num_layers=1), "needs scalars"),
        (lambda: SEGNN("0e", "4x0e", "0e", num_layers=1, layer="gcn"), "layer must be"),
        (lambda: SEGNN("0e", "4x0e", "0e", num_layers=1, dot_products=2), "needs vectors"),
        (lambda: SEGNN("0e", "0e+1o", "0e", num_layers=1, dot_products=-1), "0 or more"),
        (
            lambda: SEGNN("0e", "0e+1o", "0e", num_layers=1, layer="se_linear", dot_products=2),
            "needs layer: segnn",
        ),
        (lambda: SteerableLinear("0e", "0e", "1o"), "no path"),
        (
            lambda: SteerableLinear("0e", "0e", "0e")(torch.ones(2, 3), torch.ones(2, 1)),
            r"expected \[rows, 1\]",
        ),
        (
            lambda: SEGNN("0e", "0e", "0e", num_layers=1, num_edge_scalars=1)(
                torch.ones(1, 1), Graph(torch.tensor([0]), torch.tensor([0]), torch.ones(1, 3))
            ),
            "edge_scalars",
        ),
    ],
)
def test_wrong_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("module", [nn.gate, nn.linear, nn.mlp, nn.network, nn.norm, nn.sizing])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
