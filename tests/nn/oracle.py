"""Small networks, and their comparison with the one of stock e3nn parts."""

import e3nn
import torch

from segnn_ocp.nn import SEGNN
from segnn_ocp.nn.reference import ReferenceSEGNN
from tests.support import assert_exact

e3nn.set_optimization_defaults(jit_script_fx=False, optimize_einsums=False)  # quicker to build

# Settings that lead to each fast path. The 13 vectors are padded to 16.
VECTORS = {"hidden": "4x0e+13x1o"}
FRAMES = {"hidden": "4x0e+3x1o+2x2e", "irreps_edge_attr": "0e+1o+2e+3o"}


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
