"""What is changed, hooked or transformed runs as it is written."""

import copy

import pytest
import torch
from torch.func import functional_call, stack_module_state

from segnn_ocp.kernels import guard, paths
from segnn_ocp.nn import Gate, SEGNNLayer, SteerableLinear, gate
from segnn_ocp.testing import assert_equivariant_layer
from tests.nn.clouds import cloud
from tests.nn.oracle import FRAMES, VECTORS, build
from tests.support import assert_exact

both_paths = pytest.mark.parametrize("path", [VECTORS, FRAMES], ids=["vectors", "frames"])


def halved(features):
    return {name: block / 2 for name, block in features.items()}


class HalvedLayer(SEGNNLayer):
    def forward(self, f, geometry):
        return halved(super().forward(f, geometry))


class HalvedLinear(SteerableLinear):
    def forward(self, x, attribute):
        return super().forward(halved(x), attribute)


class Reweighted(SEGNNLayer):
    def forward(self, f, geometry):
        return super().forward(f, geometry._replace(edge_weights=geometry.edge_weights.square()))


def replace_child(network):
    old = network.layers[1].messages.mlp.linears[0]
    new = HalvedLinear(old.irreps_in, old.irreps_attr, old.irreps_out).double()
    new.load_state_dict(old.state_dict())
    network.layers[1].messages.mlp.linears[0] = new


def patch_object(network):
    own = network.layers[0].update.gates[0]
    own.forward = lambda x: halved(Gate.forward(own, x))


CHANGES = {
    "subclass": lambda n: setattr(n.layers[1], "__class__", HalvedLayer),
    "other geometry": lambda n: setattr(n.layers[1], "__class__", Reweighted),
    "child": replace_child,
    "object": patch_object,
    "activation": lambda n: setattr(n.layers[0].messages.mlp.gates[1], "activation", torch.tanh),
    "named activation": lambda n: setattr(n.embedding.gates[0], "activation", "silu"),
    "no bias": lambda n: setattr(n.layers[0].update.linears[1], "bias", None),
    "fewer layers": lambda n: n.layers.pop(1),
    "hook": lambda n: (
        n.layers[0].messages.mlp.gates[0].register_forward_hook(lambda _, __, out: halved(out))
    ),
    "pre-hook": lambda n: n.layers[0].messages.mlp.register_forward_pre_hook(
        lambda _, a: (halved(a[0]), a[1])
    ),
}


@both_paths
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_after_construction_is_never_skipped(path, change):
    network, plain = build(**path), build(**path, kernels=False)
    inputs = cloud(network)
    before = network(*inputs)
    CHANGES[change](network), CHANGES[change](plain)
    assert not torch.allclose(network(*inputs), before)
    assert_exact(network(*inputs), plain(*inputs))


@both_paths
@pytest.mark.parametrize("setting", [{"layer": HalvedLayer}, {"gate_activation": torch.tanh}])
def test_layers_and_activations_can_be_passed_in(path, setting):
    inputs = cloud(build(**path))
    out = build(**path, **setting)(*inputs)
    assert not torch.allclose(out, build(**path)(*inputs))
    assert_exact(out, build(**path, **setting, kernels=False)(*inputs))


@both_paths
@pytest.mark.parametrize("settings", [{}, {"norm": "instance", "pooling": "mean"}])
def test_a_hook_on_any_module_fires(path, settings):
    network, calls = build(**path, num_layers=1, **settings), []
    inputs, before = cloud(network), paths(network)
    for name, module in network.named_modules():
        if not isinstance(module, torch.nn.ModuleList):
            with module.register_forward_hook(lambda *_, name=name: calls.append(name)):
                network(*inputs)
            assert calls == [name]
            calls.clear()
    assert paths(network) == before
    with torch.nn.modules.module.register_module_forward_hook(
        lambda module, *_: calls.append(module)
    ):
        network(*inputs)
    assert network.layers[0].messages.mlp.gates[0] in calls


def test_paths_names_what_runs():
    network = build(**VECTORS)
    parts = [f"layers.{depth}.{part}" for depth in (0, 1) for part in ("messages", "update")]
    assert paths(network) == dict.fromkeys(["embedding", *parts, "readout"], "vectors")
    network.layers[1].messages.mlp.gates[0].register_forward_hook(lambda *_: None)
    assert [paths(network)[name] for name in parts] == ["vectors", "vectors", "nn", "vectors"]
    assert paths(build(**FRAMES))["layers.0.messages"] == "frames"


@both_paths
def test_an_edit_to_the_source_turns_the_kernels_off(path, monkeypatch):
    monkeypatch.setattr(guard.StandIn, "_agrees", {})
    monkeypatch.setitem(gate.FUNCTIONS, "silu", torch.nn.functional.gelu)
    network = build(**path)
    with pytest.warns(UserWarning, match="now runs as written"):
        assert_exact(network(*cloud(network)), build(**path, kernels=False)(*cloud(network)))


def test_without_torchs_private_operators_nn_runs(monkeypatch):
    monkeypatch.setattr(guard.StandIn, "_agrees", {})
    monkeypatch.delattr(torch, "_embedding_bag_forward_only")
    guard.has_private_operators.cache_clear()
    try:
        network = build(**FRAMES)
        assert set(paths(network).values()) == {"nn"}
        assert_exact(network(*cloud(network)), build(**FRAMES, kernels=False)(*cloud(network)))
    finally:
        guard.has_private_operators.cache_clear()


def test_the_symmetry_check_finds_a_broken_layer():
    class Lopsided(SEGNNLayer):
        def forward(self, f, geometry):
            return super().forward({**f, "1o": f["1o"].relu()}, geometry)

    assert_equivariant_layer(HalvedLayer)
    with pytest.raises(AssertionError, match="not equivariant under a rotation"):
        assert_equivariant_layer(Lopsided)


@both_paths
@pytest.mark.parametrize("kernels", [pytest.param(False, marks=pytest.mark.slow), True])
def test_torchs_transforms(path, kernels):
    """The kernels must step aside, so that both cases trace the same code."""
    network = build(
        **path, num_layers=1, norm="instance", pooling="mean", num_edge_scalars=1, kernels=kernels
    )
    x, graph = cloud(network)
    expected = network(x, graph)
    torch.compiler.reset()
    assert_exact(torch.compile(network, fullgraph=True, backend="eager")(x, graph), expected)

    def of_vectors(vectors):
        return network(x, graph._replace(edge_vectors=vectors))

    tangent = graph.edge_vectors.flip(0)
    difference = (
        of_vectors(graph.edge_vectors + 1e-6 * tangent)
        - of_vectors(graph.edge_vectors - 1e-6 * tangent)
    ) / 2e-6
    torch.testing.assert_close(
        torch.func.jvp(of_vectors, (graph.edge_vectors,), (tangent,))[1], difference
    )

    other = copy.deepcopy(network)
    other.embedding.linears[0].weight.data *= 2
    both = torch.vmap(lambda state: functional_call(network, state, (x, graph)))(
        stack_module_state([network, other])
    )
    assert_exact(both, torch.stack([expected, other(x, graph)]))

    class Flat(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = network

        def forward(self, x, *edges):
            return self.network(x, type(graph)(*edges, num_graphs=2))

    program = torch.export.export(Flat(), (x, *graph[:5]))
    assert_exact(program.module()(x, *graph[:5]), Flat()(x, *graph[:5]))


@pytest.mark.parametrize(
    "change", [lambda norm: setattr(norm, "eps", 0.5), lambda norm: norm.weight.data.mul_(2)]
)
def test_changes_of_an_instance_norm_are_followed(change):
    network, plain = (
        build(**VECTORS, norm="instance", kernels=kernels) for kernels in (True, False)
    )
    assert set(paths(network).values()) == {"vectors"}
    inputs = cloud(network)
    before = network(*inputs)
    change(network.norms[0]), change(plain.norms[0])
    assert not torch.allclose(network(*inputs), before)
    assert_exact(network(*inputs), plain(*inputs))
