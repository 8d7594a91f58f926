"""SEGNN and its layers, for any point cloud with irreps in and out. All of it is plain autograd."""

from .features import Features
from .gate import Gate
from .geometry import Geometry
from .graph import Graph
from .layers import LayerSpec, Messages, SEGNNLayer
from .linear import SteerableLinear
from .mlp import SteerableMLP
from .network import SEGNN
from .norm import SteerableBatchNorm, SteerableInstanceNorm
from .sizing import balanced_irreps

__all__ = [
    "SEGNN",
    "Features",
    "Gate",
    "Geometry",
    "Graph",
    "LayerSpec",
    "Messages",
    "SEGNNLayer",
    "SteerableBatchNorm",
    "SteerableInstanceNorm",
    "SteerableLinear",
    "SteerableMLP",
    "balanced_irreps",
]
