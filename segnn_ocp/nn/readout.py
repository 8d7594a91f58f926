"""The read-out that pools nodes into one output per graph."""

from typing import Literal

from e3nn.o3 import Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .features import SCALAR, Features, merged, sum_rows
from .geometry import Geometry
from .layers import LayerSpec
from .linear import SteerableLinear

Pooling = Literal["mean", "sum"]


class PooledReadout(nn.Module):
    """Steerable layer, Swish, linear, pool, linear, Swish, linear (Appendix C).

    A non-scalar output carries `width` channels of its irreps along, through gates.
    """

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
        sizes, weights = geometry.graph_sizes, geometry.node_weights
        if weights is not None:
            block = block * weights[:, None]
            sizes = sizes.new_zeros(sizes.shape).index_add(0, geometry.batch, weights)
        total = sum_rows(block, geometry.batch, sizes.shape[0])
        return total / sizes.where(sizes > 0, 1.0)[:, None] if self.pooling == "mean" else total


def _no_attribute(f: Features) -> Attribute:
    return Attribute(f[SCALAR].new_ones(f[SCALAR].shape[1], 1), constant=1.0)
