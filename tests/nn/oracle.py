"""Small networks that lead to each kernel."""

from functools import cache

import e3nn
import torch

from segnn_ocp.nn import SEGNN

e3nn.set_optimization_defaults(jit_script_fx=False, optimize_einsums=False)  # quicker to build
_stock_product = e3nn.o3.FullyConnectedTensorProduct


@cache
def _product_for(dtype, *irreps, **options):
    return _stock_product(*irreps, **options)


def remembered_product(*irreps, **options):
    """e3nn writes code for each product, which is slow. The oracle's have no weights to share."""
    return _product_for(torch.get_default_dtype(), *irreps, **options)


# Settings that lead to each fast path. The 13 vectors are padded to 16.
VECTORS = {"hidden": "4x0e+13x1o"}
FRAMES = {"hidden": "4x0e+3x1o+2x2e", "irreps_edge_attr": "0e+1o+2e+3o"}


def build(
    hidden="4x0e+3x1o+2x2e", irreps_in="2x0e+1o", irreps_out="0e+1o", num_layers=2, **settings
):
    torch.manual_seed(0)
    return SEGNN(irreps_in, hidden, irreps_out, num_layers=num_layers, **settings).double()


def tiles_used(network, x, graph):
    """By the message kernel, in one pass."""
    _, geometry = network.encode(x, graph)
    (split,) = (
        entry[1]
        for key, entry in geometry.edge_attribute.shared.items()
        if isinstance(key[0], tuple)
    )
    return split.tiles
