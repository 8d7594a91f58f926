"""Assertions in float64, on a small random point cloud. They work on a copy of the network."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from e3nn.o3 import Irreps
from torch import Tensor, nn

from ..nn import SEGNN, Graph, LayerSpec
from .reference import ReferenceSEGNN, default_dtype

TOLERANCE = 1e-9


def random_cloud(network: SEGNN, seed: int = 0) -> tuple[Tensor, Graph]:
    """Inputs for `network`, in float64 on the CPU: two graphs of five nodes, of which the last has
    no edges.
    """
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    batch = torch.arange(10) // 5
    pairs = (batch[:, None] == batch) & ~torch.eye(10, dtype=torch.bool)
    pairs[9] = False
    pairs[:, 9] = False
    receivers, senders = pairs.nonzero()[torch.randperm(32, generator=generator)[:27]].T
    positions = normal(10, 3)
    vectors = positions[senders] - positions[receivers]
    scalars = normal(27, network.num_edge_scalars) if network.num_edge_scalars else None
    graph = Graph(
        senders,
        receivers,
        vectors,
        scalars,
        batch,
        2,
        normal(10, 2, 3),
        normal(27).abs(),
        normal(10).abs(),
    )
    return normal(10, network.irreps_in.dim), graph


def _assert_close(actual: Any, expected: Any, problem: str) -> None:
    torch.testing.assert_close(
        actual, expected, rtol=TOLERANCE, atol=TOLERANCE, msg=lambda text: f"{problem}. {text}"
    )


def assert_equivariant(network: SEGNN) -> None:
    """Its output must turn with a rotation and a reflection of its input, and follow a renumbering
    of the nodes.
    """
    network = copy.deepcopy(network).to("cpu", torch.float64).eval()
    x, graph = random_cloud(network)
    out = network(x, graph)
    if not out.abs().max() > 1e-6:
        raise AssertionError("the output is zero or not finite, so it says nothing of symmetry")
    turn = torch.linalg.matrix_exp(
        torch.tensor([[0, 1.1, -0.4], [-1.1, 0, 0.7], [0.4, -0.7, 0]], dtype=torch.float64)
    )
    assert (
        graph.node_vectors is not None
        and graph.batch is not None
        and graph.node_weights is not None
    )
    for name, matrix in (("a rotation", turn), ("a reflection", -turn)):
        with default_dtype(torch.float64):
            of_input = network.irreps_in.D_from_matrix(matrix)
            of_output = network.irreps_out.D_from_matrix(matrix)
        turned = graph._replace(
            edge_vectors=graph.edge_vectors @ matrix.T, node_vectors=graph.node_vectors @ matrix.T
        )
        _assert_close(
            network(x @ of_input.T, turned), out @ of_output.T, f"not equivariant under {name}"
        )
    flipped = {
        name: getattr(graph, name).flip(0) for name in ("batch", "node_vectors", "node_weights")
    }
    renumbered = network(
        x.flip(0),
        graph._replace(senders=9 - graph.senders, receivers=9 - graph.receivers, **flipped),
    )
    _assert_close(
        renumbered,
        out if network.pools else out.flip(0),
        "the result depends on the order of the nodes",
    )


def assert_equivariant_layer(
    layer: Callable[[LayerSpec], nn.Module], hidden: Irreps | str = "6x0e+3x1o+2x2e"
) -> None:
    """For anything that `SEGNN` takes as its `layer`."""
    attributes = Irreps.spherical_harmonics(max(Irreps(hidden).lmax, 1))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert_equivariant(
            SEGNN(
                hidden,
                hidden,
                hidden,
                num_layers=2,
                irreps_edge_attr=attributes,
                num_edge_scalars=2,
                layer=layer,
            )
        )


def assert_matches_oracle(
    network: SEGNN, x: Tensor | None = None, graph: Graph | None = None
) -> None:
    """Outputs and gradients must equal those of `ReferenceSEGNN`, which knows only the built-in
    parts.
    """
    network = copy.deepcopy(network).to("cpu", torch.float64)
    network.zero_grad()
    if x is None or graph is None:
        x, graph = random_cloud(network)
    oracle = ReferenceSEGNN(network)
    results = []
    for model in (network, oracle):
        inputs = x.detach().requires_grad_()
        out = model(inputs, graph)
        (out * torch.arange(1, out.numel() + 1).view_as(out).sin()).sum().backward()
        results.append((out, inputs.grad))
    _assert_close(
        results[0], results[1], "the output or the input's gradient differs from the oracle's"
    )
    gradients = {name: p.grad for name, p in network.named_parameters()}
    _assert_close(
        gradients, oracle.canonical_gradients(), "a weight's gradient differs from the oracle's"
    )
    with torch.inference_mode():
        _assert_close(
            network(x, graph), results[1][0], "the output in inference differs from the oracle's"
        )
