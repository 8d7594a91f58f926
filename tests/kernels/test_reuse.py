"""What the fast paths keep between calls never shows in a result."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.func import functional_call

from tests.nn.clouds import cloud
from tests.nn.oracle import FRAMES, VECTORS, build, tiles_used
from tests.support import assert_exact

both_paths = pytest.mark.parametrize("path", [VECTORS, FRAMES], ids=["vectors", "frames"])


def result(network, x, graph):
    out = network(x, graph)
    return out, torch.autograd.grad(out.square().sum(), list(network.parameters()))


def fresh(network, path):
    """One with the same weights that has never run."""
    other = build(**path)
    other.load_state_dict(network.state_dict())
    return other


@both_paths
@pytest.mark.parametrize(
    "duplicate", [lambda n: n, copy.deepcopy, lambda n: pickle.loads(pickle.dumps(n))]
)
def test_weights_changed_behind_autograds_back(path, duplicate):
    network = build(**path)
    inputs = cloud(network)
    with torch.inference_mode():
        before = network(*inputs)
    network = duplicate(network)
    for parameter in network.parameters():
        parameter.data.mul_(0.9)  # as a moving average of the weights is swapped in
    after = result(network, *inputs)
    assert not torch.allclose(after[0], before)
    assert_exact(after, result(fresh(network, path), *inputs))


@both_paths
def test_another_pass_between_forward_and_backward(path):
    network = build(**path)
    inputs = cloud(network)
    out = network(*inputs)
    other_weights = {name: 2 * parameter for name, parameter in network.named_parameters()}
    torch.autograd.grad(
        functional_call(network, other_weights, cloud(network, seed=1)).sum(),
        other_weights.values(),
    )
    gradients = torch.autograd.grad(out.square().sum(), list(network.parameters()))
    result(network, *cloud(network, seed=2))  # must not write over gradients already handed out
    assert_exact((out, gradients), result(fresh(network, path), *inputs))


@both_paths
def test_threads_share_a_network(path):
    network = build(**path)
    clouds = [cloud(network, seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda inputs: result(network, *inputs), clouds))
    assert_exact(found, [result(network, *inputs) for inputs in clouds])


def test_routes_are_reused_only_for_the_same_edges():
    network = build(**VECTORS)
    x, graph = cloud(network)

    def routes(x, graph):
        return tiles_used(network, x, graph)[0].routes

    first = routes(x, graph)
    moved = graph._replace(
        edge_vectors=graph.edge_vectors.flip(0), edge_weights=graph.edge_weights.flip(0)
    )
    assert routes(x, moved) is first
    assert_exact(result(network, x, moved), result(fresh(network, VECTORS), x, moved))
    for ends in (graph.senders, graph.receivers):
        ends.numpy()[0] = 9  # leaves no trace in the tensor's version
        assert_exact(result(network, x, graph), result(fresh(network, VECTORS), x, graph))


def test_results_without_grad_are_ordinary_tensors():
    network = build(**VECTORS)
    with torch.no_grad():
        out = network(*cloud(network))
    factor = torch.ones_like(out, requires_grad=True)
    (out.mul_(2) * factor).sum().backward()
    assert_exact(factor.grad, out)
