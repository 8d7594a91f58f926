"""Every fast path against the network of stock e3nn parts."""

import e3nn
import pytest
import torch
from e3nn.o3 import Irreps
from hypothesis import given, settings
from hypothesis import strategies as st

from segnn_ocp.nn import SEGNN, products, tiles
from segnn_ocp.nn.reference import ReferenceSEGNN
from tests.nn.clouds import cloud
from tests.support import assert_exact

e3nn.set_optimization_defaults(jit_script_fx=False, optimize_einsums=False)  # quicker to build
any_irreps = st.lists(
    st.tuples(st.integers(1, 3), st.tuples(st.integers(0, 3), st.sampled_from([1, -1]))), min_size=1, max_size=3
).map(Irreps)
natural_irreps = st.lists(st.integers(1, 4), min_size=1, max_size=4).map(
    lambda channels: Irreps([(mul, (l, (-1) ** l)) for l, mul in enumerate(channels)])
)
variants = st.fixed_dictionaries(
    {
        "layer": st.sampled_from(["segnn", "se_linear", "se_nonlinear"]),
        "norm": st.sampled_from([None, "instance", "batch"]),
        "pooling": st.sampled_from([None, "mean", "sum"]),
        "gate_activation": st.sampled_from(["sigmoid", "silu"]),
        "harmonic_normalization": st.sampled_from(["component", "integral"]),
        "num_edge_scalars": st.integers(0, 2),
        "embedding_layers": st.integers(1, 2),
    }
)


def build(hidden="4x0e+3x1o+2x2e", irreps_in="2x0e+1o", irreps_out="0e+1o", num_layers=2, **settings):
    torch.manual_seed(0)
    return SEGNN(irreps_in, hidden, irreps_out, num_layers=num_layers, **settings).double()


def assert_matches_oracle(network, x, graph):
    oracle = ReferenceSEGNN(network)
    x = x.requires_grad_()
    results = []
    for model in (network, oracle):
        out = model(x, graph)
        (out * torch.arange(1, out.numel() + 1).view_as(out).sin()).sum().backward()
        results.append((out, x.grad))
        x.grad = None
    assert_exact(*results)
    assert_exact({name: p.grad for name, p in network.named_parameters()}, oracle.canonical_gradients())
    with torch.inference_mode():
        assert_exact(network(x, graph), results[1][0])


@given(natural_irreps, st.integers(0, 3), any_irreps, variants)
def test_edge_frames_over_random_irreps(hidden, l_attributes, irreps_in, variant):
    attributes = Irreps.spherical_harmonics(l_attributes)
    network = build(hidden, irreps_in + Irreps("0e"), num_layers=1, irreps_edge_attr=attributes, **variant)
    x, graph = cloud(network, special_edges=True)
    assert network.encode(x, graph)[1].tiled_edges
    assert_matches_oracle(network, x, graph)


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


@pytest.mark.parametrize("layer", ["segnn", "se_linear", "se_nonlinear"])
@pytest.mark.parametrize(("keep_all", "keep_last"), [(10**9, 10**9), (0, 10**9), (0, 0)])
def test_tiles_and_recomputation(monkeypatch, layer, keep_all, keep_last):
    monkeypatch.setitem(tiles.TILE_NUMBERS, "cpu", 150)
    monkeypatch.setattr(tiles, "KEEP_ALL", keep_all)
    monkeypatch.setattr(tiles, "KEEP_LAST", keep_last)
    network = build(layer=layer, irreps_edge_attr="0e+1o+2e+3o", num_edge_scalars=1)
    x, graph = cloud(network, special_edges=True)
    assert len(network.encode(x, graph)[1].tiled_edges[1]) == 4
    assert_matches_oracle(network, x, graph)


@pytest.mark.parametrize("settings", [{"edge_frames": False}, {"soft_edges": True}])
def test_plain_path(settings):
    network = build(**settings)
    assert_matches_oracle(network, *cloud(network, special_edges=True))


def test_compiled_gates(monkeypatch):
    compile_graph = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f: compile_graph(f, backend="aot_eager", fullgraph=True))
    network = build("3x0e+2x1o", num_layers=1, compile=True)
    assert_matches_oracle(network, *cloud(network, special_edges=True))


def test_position_gradients_and_their_gradients():
    network = build(irreps_out="0e", pooling="sum", irreps_edge_attr="0e+1o+2e")
    oracle, (x, graph) = ReferenceSEGNN(network), cloud(network)
    forces = []
    for model in (network, oracle):
        vectors = graph.edge_vectors.clone().requires_grad_()
        energy = model(x, graph._replace(edge_vectors=vectors)).sum()
        forces.append(torch.autograd.grad(energy, vectors, create_graph=True)[0])
        (energy + forces[-1].square().sum()).backward()
    assert forces[0].abs().max() > 1e-4
    assert_exact(*forces)
    assert_exact({name: p.grad for name, p in network.named_parameters()}, oracle.canonical_gradients())


def test_second_derivatives_through_edge_frames():
    network = build()
    oracle, (x, graph) = ReferenceSEGNN(network), cloud(network, special_edges=True)
    for model in (network, oracle):
        out = model(x.requires_grad_(), graph).square().sum()
        torch.autograd.grad(out, x, create_graph=True)[0].square().sum().backward()
    assert_exact({name: p.grad for name, p in network.named_parameters()}, oracle.canonical_gradients())


def test_backward_twice_gives_the_same_gradient():
    network = build()
    out = network(*cloud(network)).sum()
    parameters = list(network.parameters())
    assert_exact(torch.autograd.grad(out, parameters, retain_graph=True), torch.autograd.grad(out, parameters))


def in_float32(x, graph):
    return x.float(), graph._make(v.float() if torch.is_tensor(v) and v.is_floating_point() else v for v in graph)


def output_and_gradient(network, x, graph):
    out = network(x, graph)
    return out, torch.cat([g.flatten() for g in torch.autograd.grad(out.square().sum(), list(network.parameters()))])


def test_onednn_products(monkeypatch):
    operator, dense = torch.ops.mkldnn._linear_pointwise, []

    def watched(left, weights, *rest):
        dense.append(weights.is_contiguous() or weights.T.is_contiguous())
        return operator(left, weights, *rest)

    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", watched)
    monkeypatch.setattr(products, "_ONEDNN_MULTIPLICATIONS", 1)
    network = build()
    x, graph = cloud(network)
    expected = output_and_gradient(network, x, graph)
    actual = output_and_gradient(network.float(), *in_float32(x, graph))
    with torch.no_grad():
        inferred = network(*in_float32(x, graph))
    assert set(dense) == {True}  # other weights take oneDNN's slow kernel
    for a, b in zip((*actual, inferred), (*expected, expected[0]), strict=True):
        assert (a - b).abs().max() < 1e-5 * b.abs().max()


@pytest.mark.parametrize("edge_frames", [True, False])
def test_bfloat16_rounds_products_only(edge_frames):
    network = build(edge_frames=edge_frames).float()
    x, graph = in_float32(*cloud(network))
    exact = output_and_gradient(network, x, graph)
    with torch.autocast("cpu", torch.bfloat16):
        features, geometry = network.encode(x, graph)
        rounded = output_and_gradient(network, x, graph)
    assert {block.dtype for block in features.values()} == {torch.float32}
    assert torch.equal(geometry.node_attribute.values, network.encode(x, graph)[1].node_attribute.values)
    for a, b in zip(rounded, exact, strict=True):
        assert 0 < (a - b).norm() / b.norm() < 0.03


def test_weights_do_not_depend_on_the_path():
    fast, plain = build(), build(edge_frames=False)
    assert_exact(fast.state_dict(), plain.state_dict())
    assert set(fast.state_dict()) == {name for name, _ in fast.named_parameters()}
