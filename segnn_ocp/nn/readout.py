"""Read-outs: from the last features to an output for each node, or for each graph."""

from typing import Literal

from e3nn.o3 import Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .features import SCALAR, Features, merged, sum_rows
from .geometry import Geometry
from .layers import LayerSpec
from .linear import SteerableLinear, full_precision

Pooling = Literal["mean", "sum"]


class NodeReadout(nn.Module):
    """The paper's read-out for each node: two steerable layers.

    Args:
        spec: the network's spaces and activations.
        irreps_out: of each node's output.

    >>> from segnn_ocp.nn import SEGNN
    >>> SEGNN("2x0e", "8x0e+4x1o", "1o", num_layers=1, readout=NodeReadout).pools
    False
    """

    pools = False

    def __init__(self, spec: LayerSpec, irreps_out: Irreps) -> None:
        super().__init__()
        self.mlp = spec.mlp([spec.hidden, spec.hidden, irreps_out], spec.node_attr)

    def forward(self, f: Features, geometry: Geometry) -> Features:
        """`Features` of `spec.hidden` to `Features` of `irreps_out`, each with a row per node."""
        return self.mlp(f, geometry.node_attribute)


class ScalarReadout(nn.Module):
    """An ordinary MLP on each node's scalars, beside a linear term. It is the cheapest way to a
    scalar output.

    >>> from segnn_ocp.nn import SEGNN
    >>> network = SEGNN("2x0e", "8x0e+4x1o", "0e", num_layers=1, readout=ScalarReadout)
    >>> network.readout.linear.in_features
    8
    """

    pools = False

    def __init__(self, spec: LayerSpec, irreps_out: Irreps) -> None:
        super().__init__()
        if irreps_out.count(SCALAR) != irreps_out.dim:
            raise ValueError(f"scalars alone cannot give {irreps_out}")
        width = spec.hidden.count(SCALAR)
        self.linear = nn.Linear(width, irreps_out.dim)
        self.mlp = nn.Sequential(
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, irreps_out.dim, bias=False),
        )

    def forward(self, f: Features, geometry: Geometry) -> Features:
        scalars = f[SCALAR][0]
        with full_precision(scalars):
            return {SCALAR: (self.linear(scalars) + self.mlp(scalars))[None]}


class PooledReadout(nn.Module):
    """Steerable layer, Swish, linear, pool, linear, Swish, linear (Appendix C).

    A non-scalar output carries `width` channels of its irreps along, through gates.

    >>> from segnn_ocp.nn import SEGNN
    >>> SEGNN("2x0e", "8x0e+4x1o", "0e", num_layers=1, readout=PooledReadout, pooling="sum").pools
    True
    """

    pools = True

    def __init__(self, spec: LayerSpec, irreps_out: Irreps, width: int, pooling: Pooling) -> None:
        super().__init__()
        inner = Irreps([(width, ir) for _, ir in merged(Irreps(SCALAR) + irreps_out)])
        self.pooling = pooling
        self.steered = spec.mlp([spec.hidden, inner], spec.node_attr, gate_output=True)
        self.before_pool = SteerableLinear(inner, SCALAR, inner)
        self.after_pool = spec.mlp([inner, inner, irreps_out], SCALAR)

    def forward(self, f: Features, geometry: Geometry) -> Features:
        """A row per node to a row per graph."""
        f = self.steered(f, geometry.node_attribute)
        f = self.before_pool(f, _no_attribute(f))
        f = {name: self._pool(block, geometry) for name, block in f.items()}
        return self.after_pool(f, _no_attribute(f))

    def _pool(self, block: Tensor, geometry: Geometry) -> Tensor:
        sizes = geometry.graph_sizes
        weights = geometry.node_weights
        if weights is not None:
            block = block * weights[:, None]
            sizes = sizes.new_zeros(sizes.shape).index_add(0, geometry.batch, weights)
        total = sum_rows(block, geometry.batch, sizes.shape[0])
        return total / sizes.where(sizes > 0, 1.0)[:, None] if self.pooling == "mean" else total


def _no_attribute(f: Features) -> Attribute:
    return Attribute(f[SCALAR].new_ones(f[SCALAR].shape[1], 1), constant=1.0)
