"""Every fast path against the network of stock e3nn parts."""

import pytest
import torch
from e3nn import o3
from e3nn.o3 import Irreps
from hypothesis import given, settings
from hypothesis import strategies as st

from segnn_ocp.kernels import paths, products, tiles
from segnn_ocp.kernels.frames import messages as frame_messages
from segnn_ocp.kernels.vectors.tile import VectorTile
from segnn_ocp.nn import Graph
from segnn_ocp.testing import ReferenceSEGNN, assert_matches_oracle
from tests.nn.clouds import cloud
from tests.nn.oracle import FRAMES, VECTORS, build, remembered_product, tiles_used
from tests.support import assert_exact

both_paths = pytest.mark.parametrize("path", [VECTORS, FRAMES], ids=["vectors", "frames"])
all_paths = pytest.mark.parametrize(
    "path", [VECTORS, FRAMES, {**VECTORS, "kernels": False}, {**FRAMES, "kernels": False}]
)
any_irreps = st.lists(
    st.tuples(st.integers(1, 3), st.tuples(st.integers(0, 3), st.sampled_from([1, -1]))),
    min_size=1,
    max_size=3,
).map(Irreps)
natural_irreps = st.lists(st.integers(1, 4), min_size=1, max_size=4).map(
    lambda channels: Irreps([(mul, (l, (-1) ** l)) for l, mul in enumerate(channels)])
)
scalars_and_vectors = st.lists(
    st.tuples(st.integers(1, 3), st.sampled_from(["0e", "1o"])), min_size=1, max_size=3
).map(Irreps)
variants = st.fixed_dictionaries(
    {
        "layer": st.sampled_from(["segnn", "se_linear", "se_nonlinear"]),
        "norm": st.sampled_from([None, "instance", "batch"]),
        "pooling": st.sampled_from([None, "mean", "sum"]),
        "gate_activation": st.sampled_from(["sigmoid", "silu"]),
        "harmonic_normalization": st.sampled_from(["component", "integral"]),
        "num_edge_scalars": st.integers(0, 2),
        "embedding_layers": st.integers(1, 2),
        "node_attribute": st.sampled_from(["mean", "smooth"]),
    }
)


@pytest.fixture(autouse=True, scope="module")
def _remembered_products():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(o3, "FullyConnectedTensorProduct", remembered_product)
        yield


@given(natural_irreps, st.integers(0, 3), any_irreps, variants)
def test_edge_frames_over_random_irreps(hidden, l_attributes, irreps_in, variant):
    attributes = Irreps.spherical_harmonics(l_attributes)
    network = build(
        hidden, irreps_in + Irreps("0e"), num_layers=1, irreps_edge_attr=attributes, **variant
    )
    x, graph = cloud(network, special_edges=True)
    assert tiles_used(network, x, graph)
    assert_matches_oracle(network, x, graph)


@pytest.mark.parametrize("hidden", ["9x0e+1x1o+1x2e", "13x0e+5x1o+4x2e"])
def test_edge_frames_where_scalars_and_gates_share_one_sigmoid(hidden):
    network = build(
        hidden,
        num_layers=1,
        irreps_edge_attr=Irreps.spherical_harmonics(2),
        gate_activation="sigmoid",
    )
    x, graph = cloud(network, special_edges=True)
    assert tiles_used(network, x, graph)
    assert_matches_oracle(network, x, graph)


@settings(max_examples=20)
@given(
    st.integers(1, 4),
    st.sampled_from([1, 2, 15]),
    scalars_and_vectors,
    scalars_and_vectors,
    variants,
    st.booleans(),
)
def test_vector_path_over_random_irreps(scalars, vectors, irreps_in, irreps_out, variant, weighted):
    network = build(f"{scalars}x0e+{vectors}x1o", irreps_in, irreps_out, num_layers=1, **variant)
    x, graph = cloud(network, special_edges=True)
    graph = graph if weighted else graph._replace(edge_weights=None)
    assert isinstance(tiles_used(network, x, graph)[0], VectorTile)
    assert paths(network).get("embedding", "vectors") == "vectors"
    assert_matches_oracle(network, x, graph)


@all_paths
def test_dot_products(path):
    network = build(**path, dot_products=3)
    assert_matches_oracle(network, *cloud(network, special_edges=True))


@pytest.mark.parametrize("activation", ["sigmoid", "silu"])
def test_vector_messages_beside_given_node_attributes(activation):
    network = build(**VECTORS, gate_activation=activation)
    x, graph = cloud(network, special_edges=True)
    assert_matches_oracle(network, x, graph._replace(node_attributes=torch.randn(10, 4).double()))


@settings(max_examples=12)
@given(any_irreps, any_irreps, any_irreps, any_irreps, variants)
def test_general_irreps_and_attributes(hidden, irreps_out, edge_irreps, node_irreps, variant):
    hidden, irreps_out, edge_irreps, node_irreps = (
        Irreps("0e") + irreps for irreps in (hidden, irreps_out, edge_irreps[:2], node_irreps[:2])
    )
    attributes = {"irreps_edge_attr": edge_irreps, "irreps_node_attr": node_irreps}
    network = build(hidden, irreps_out=irreps_out, num_layers=1, **attributes, **variant)
    x, graph = cloud(network)
    given_values = {
        "edge_attributes": edge_irreps.randn(27, -1).double(),
        "node_attributes": node_irreps.randn(10, -1).double(),
    }
    assert_matches_oracle(network, x, graph._replace(**given_values))


@settings(max_examples=15)
@given(natural_irreps, st.integers(0, 3), any_irreps, variants)
def test_nn_alone_over_random_irreps(hidden, l_attributes, irreps_in, variant):
    attributes = Irreps.spherical_harmonics(l_attributes)
    network = build(
        hidden,
        irreps_in + Irreps("0e"),
        num_layers=1,
        irreps_edge_attr=attributes,
        kernels=False,
        **variant,
    )
    assert set(paths(network).values()) == {"nn"}
    assert_matches_oracle(network, *cloud(network, special_edges=True))


@pytest.mark.parametrize("layer", ["segnn", "se_linear", "se_nonlinear"])
@pytest.mark.parametrize(("keep_all", "keep_last"), [(10**9, 10**9), (0, 10**9), (0, 0)])
@pytest.mark.parametrize(("path", "per_node_degree"), [(VECTORS, 0), (FRAMES, 0), (FRAMES, 100)])
def test_tiles_and_recomputation(monkeypatch, layer, keep_all, keep_last, path, per_node_degree):
    network = build(**path, num_layers=1, layer=layer, num_edge_scalars=1)
    monkeypatch.setitem(tiles.TILE_NUMBERS, "cpu", 7 * network.irreps_hidden.dim)
    monkeypatch.setattr(tiles, "KEEP_ALL", keep_all)
    monkeypatch.setattr(tiles, "KEEP_LAST", keep_last)
    monkeypatch.setattr(frame_messages, "PER_NODE_DEGREE", per_node_degree)
    x, graph = cloud(network, special_edges=True)
    assert len(tiles_used(network, x, graph)) == 4
    assert_matches_oracle(network, x, graph)


@both_paths
def test_no_edges(path):
    network = build(**path, num_layers=1)
    x, graph = cloud(network)
    no_edges = Graph(
        graph.senders[:0],
        graph.receivers[:0],
        graph.edge_vectors[:0],
        node_vectors=graph.node_vectors,
    )
    assert_matches_oracle(network, x, no_edges)
    assert network(x[:0], no_edges._replace(node_vectors=None)).shape == (0, 4)


def test_inside_a_compiled_model():
    network = build(**VECTORS, num_layers=1)
    inputs = cloud(network)
    expected = output_and_gradient(network, *inputs)
    assert_exact(output_and_gradient(torch.compile(network, backend="eager"), *inputs), expected)


@pytest.mark.parametrize(
    "settings", [{"edge_frames": False}, {"soft_edges": True}, {"scalar_activation": torch.tanh}]
)
def test_plain_path(settings):
    network = build(**settings)
    assert_matches_oracle(network, *cloud(network, special_edges=True))


@pytest.mark.parametrize("kernels", [True, False])
def test_compile_is_accepted_and_said_to_have_no_effect(kernels):
    with pytest.warns(UserWarning, match="compile has no effect"):
        network = build(**VECTORS, num_layers=1, compile=True, kernels=kernels)
    usual = build(**VECTORS, num_layers=1)
    assert_exact(network(*cloud(network)), usual(*cloud(usual)))


@all_paths
def test_position_gradients_and_their_gradients(path):
    network = build(**path, irreps_out="0e", pooling="sum")
    oracle, (x, graph) = ReferenceSEGNN(network), cloud(network)
    forces = []
    for model in (network, oracle):
        vectors = graph.edge_vectors.clone().requires_grad_()
        energy = model(x, graph._replace(edge_vectors=vectors)).sum()
        forces.append(torch.autograd.grad(energy, vectors, create_graph=True)[0])
        (energy + forces[-1].square().sum()).backward()
    assert forces[0].abs().max() > 1e-4
    assert_exact(*forces)
    assert_exact(
        {name: p.grad for name, p in network.named_parameters()}, oracle.canonical_gradients()
    )


@all_paths
def test_second_derivatives_through_fast_paths(path):
    network = build(**path)
    oracle, (x, graph) = ReferenceSEGNN(network), cloud(network, special_edges=True)
    for model in (network, oracle):
        out = model(x.requires_grad_(), graph).square().sum()
        torch.autograd.grad(out, x, create_graph=True)[0].square().sum().backward()
    assert_exact(
        {name: p.grad for name, p in network.named_parameters()}, oracle.canonical_gradients()
    )


@both_paths
def test_backward_twice_gives_the_same_gradient(path):
    network = build(**path)
    out = network(*cloud(network)).sum()
    parameters = list(network.parameters())
    assert_exact(
        torch.autograd.grad(out, parameters, retain_graph=True),
        torch.autograd.grad(out, parameters),
    )


def in_float32(x, graph):
    return x.float(), graph._make(
        v.float() if torch.is_tensor(v) and v.is_floating_point() else v for v in graph
    )


def output_and_gradient(network, x, graph):
    out = network(x, graph)
    return out, torch.cat(
        [g.flatten() for g in torch.autograd.grad(out.square().sum(), list(network.parameters()))]
    )


@both_paths
@pytest.mark.parametrize("back_end", ["onednn", "onednn_all"])
def test_onednn_products(monkeypatch, path, back_end):
    operator, dense = torch.ops.mkldnn._linear_pointwise, []

    def watched(left, weights, *rest):
        dense.append(weights.is_contiguous() or weights.T.is_contiguous())
        return operator(left, weights, *rest)

    monkeypatch.setattr(products, "back_end", lambda: back_end)
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", watched)
    monkeypatch.setattr(products, "_ONEDNN_MULTIPLICATIONS", 1)
    network = build(**path)
    x, graph = cloud(network)
    expected = output_and_gradient(network, x, graph)
    actual = output_and_gradient(network.float(), *in_float32(x, graph))
    with torch.no_grad():
        inferred = network(*in_float32(x, graph))
    assert set(dense) == {True}  # other weights take oneDNN's slow kernel
    for a, b in zip((*actual, inferred), (*expected, expected[0]), strict=True):
        assert (a - b).abs().max() < 1e-5 * b.abs().max()


@pytest.mark.parametrize("path", [VECTORS, FRAMES, {"edge_frames": False}])
def test_bfloat16_rounds_products_only(path):
    network = build(**path).float()
    x, graph = in_float32(*cloud(network))
    exact = output_and_gradient(network, x, graph)
    with torch.autocast("cpu", torch.bfloat16):
        features, geometry = network.encode(x, graph)
        rounded = output_and_gradient(network, x, graph)
    assert {block.dtype for block in features.values()} == {torch.float32}
    assert torch.equal(
        geometry.node_attribute.values, network.encode(x, graph)[1].node_attribute.values
    )
    for a, b in zip(rounded, exact, strict=True):
        assert 0 < (a - b).norm() / b.norm() < 0.03


@both_paths
def test_weights_do_not_depend_on_the_path(path):
    fast, plain = build(**path), build(**path, edge_frames=False)
    assert_exact(fast.state_dict(), plain.state_dict())
    assert set(fast.state_dict()) == {name for name, _ in fast.named_parameters()}


def test_instance_norms_between_the_vector_kernels():
    network = build(**VECTORS, norm="instance")
    for parameter in network.norms.parameters():
        torch.nn.init.normal_(parameter)
    assert set(paths(network).values()) == {"vectors"}
    assert_matches_oracle(network, *cloud(network, special_edges=True))
