"""The read-out that pools nodes into one output per graph."""

from typing import Literal

from e3nn.o3 import Irreps
from torch import Tensor, nn

from .attribute import Attribute
from .features import SCALAR, Features, merged, sum_rows
from .gate import GateActivation
from .geometry import Geometry
from .linear import SteerableLinear
from .mlp import SteerableMLP

Pooling = Literal["mean", "sum"]
_TRIVIAL = Irreps("0e")


class PooledReadout(nn.Module):
    """Steerable layer, Swish, linear, pool, linear, Swish, linear (Appendix C).

    A non-scalar output carries `width` channels of its irreps along, through gates.
    """

    def __init__(
        self,
        hidden: Irreps,
        irreps_attr: Irreps,
        irreps_out: Irreps,
        width: int,
        pooling: Pooling,
        gate_activation: GateActivation,
    ) -> None:
        super().__init__()
        inner = Irreps([(width, ir) for _, ir in merged(_TRIVIAL + irreps_out)])
        self.pooling = pooling
        self.steered = SteerableMLP([hidden, inner], irreps_attr, gate_output=True, gate_activation=gate_activation)
        self.before_pool = SteerableLinear(inner, _TRIVIAL, inner)
        self.after_pool = SteerableMLP([inner, inner, irreps_out], _TRIVIAL, gate_activation=gate_activation)

    def forward(self, f: Features, geometry: Geometry) -> Features:
        f = self.steered.steer(f, geometry.node_attribute)
        f = self.before_pool.steer(f, _no_attribute(f))
        f = {ir: self._pool(block, geometry) for ir, block in f.items()}
        return self.after_pool.steer(f, _no_attribute(f))

    def _pool(self, block: Tensor, geometry: Geometry) -> Tensor:
        sizes, weights = geometry.graph_sizes, geometry.node_weights
        if weights is not None:
            block = block * weights[:, None]
            sizes = sizes.new_zeros(len(sizes)).index_add_(0, geometry.batch, weights)
        total = sum_rows(block, geometry.batch, len(sizes))
        return total / sizes.where(sizes > 0, 1.0)[:, None] if self.pooling == "mean" else total


def _no_attribute(f: Features) -> Attribute:
    return Attribute(f[SCALAR].new_ones(f[SCALAR].shape[1], 1), _TRIVIAL)
