"""SEGNN and its layers, for any point cloud with irreps in and out."""

from .gate import Gate
from .graph import Graph
from .linear import SteerableLinear
from .mlp import SteerableMLP
from .network import SEGNN
from .norm import SteerableBatchNorm, SteerableInstanceNorm
from .sizing import balanced_irreps

__all__ = [
    "SEGNN",
    "Gate",
    "Graph",
    "SteerableBatchNorm",
    "SteerableInstanceNorm",
    "SteerableLinear",
    "SteerableMLP",
    "balanced_irreps",
]
